"""Backends whose sums cross processes: by MPI, torch.distributed or Dask."""
