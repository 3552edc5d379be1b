"""The CUDA backend. No CUDA package is imported until a GPU is asked for."""

from __future__ import annotations

import sys
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backend import Job, Route
from ..base.interrupts import guarded
from ..options import Options
from .vendor.failures import explained

if TYPE_CHECKING:
    from .backend import CudaBackend
    from .vendor.driver import Traits


def settled(options: Options) -> tuple[Options, Traits]:
    """The options with MRCQR_KERNELS applied, and the traits of their GPU."""
    with explained():
        from .backend import join
        from .choice import requested

        options = options._replace(kernels=requested(options))
        device = join(options.device)
        device.leave()
        return options, device.context.traits


def open_backend(route: Route, allocator: Any = None) -> CudaBackend:
    with explained():
        from .backend import CudaBackend

        return CudaBackend(route, allocator)


def device_holding(address: int) -> str | None:
    with explained():
        from .vendor import driver

        driver.device_count()  # starts the driver
        return driver.device_of_pointer(address)


@guarded
def clear_cache() -> None:
    """Release the handles, kernels, FFT plans, events, pinned memory and prepared one-off calls kept on each GPU.

    This synchronises those GPUs. Open plans are not disturbed: what they have borrowed is released when they close.
    What a graph of `mrcqr.torch.qr` uses stays, and so do the compiled kernels on disk.

    Raises
    ------
    BackendError
        If a CUDA call fails.

    Examples
    --------
    >>> import mrcqr
    >>> mrcqr.clear_cache()  # does nothing where no GPU has been used
    """
    if (cache := sys.modules.get("mrcqr.cuda.runtime.cache")) is not None:
        with explained():
            cache.clear()


def describe_devices() -> str:
    """The GPUs by name. Raises what `device="cuda"` would, by making a small plan."""
    job = Job("Plan", (64, 2), np.dtype(float))
    route = Route(job, Options(device="cuda"), "cuda", job.shape, job.shape, "householder")
    with closing(open_backend(route)) as backend:
        backend.prepare((), None)
    from .vendor.driver import device_names

    return ", ".join(f"cuda:{index} {name}" for index, name in enumerate(device_names()))


def describe_toolkit() -> str:
    """After `describe_devices` has found that it loads."""
    from .vendor import driver, nvrtc

    architectures = dict.fromkeys(
        f"sm_{driver.traits_of(index).architecture}" for index in range(driver.device_count())
    )
    return "a driver for CUDA {}.{}, NVRTC {}.{}, {}".format(
        *driver.version(), *nvrtc.version(), ", ".join(architectures)
    )
