"""The ranks of this process: MPI's, or those of gloo if `run_on_gloo` has started it."""

import os
import sys
from datetime import timedelta

if store := os.environ.get("GLOO_STORE"):
    import torch.distributed as dist

    from mrcqr.distributed.process_groups import ProcessGroups

    RANK, SIZE = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    dist.init_process_group("gloo", f"file://{store}", timedelta(minutes=10), SIZE, RANK)
    world = dist.group.WORLD
    channel = ProcessGroups([world])

    def allgather(value):
        dist.all_gather_object(values := [None] * SIZE, value)
        return values

    def leave():
        """Gloo's threads may abort a process whose interpreter is shutting down."""
        dist.barrier()
        sys.stdout.flush()
        os._exit(0)

else:
    from mpi4py import MPI

    world = channel = MPI.COMM_WORLD
    RANK, SIZE, allgather = world.Get_rank(), world.Get_size(), world.allgather

    def leave():
        pass


def finish():
    if len(allgather(RANK)) == SIZE and RANK == 0:
        print("all ranks finished")
    leave()
