"""The CUDA backend. No CUDA package is imported until a GPU is asked for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..backend import Backend, DType
from ..errors import BackendError, MrcqrError
from ..options import Options

_INSTALL = 'from a checkout of mrcqr run pip install ".[cu13]" (or ".[cu12]" for a CUDA 12 driver)'


@contextmanager
def _explaining_what_is_missing() -> Iterator[None]:
    try:
        yield
    except MrcqrError:
        raise
    except ImportError as error:
        raise BackendError(f"the CUDA packages are missing ({_first_line(error)}); {_INSTALL}") from error
    except RuntimeError as error:
        raise BackendError(f"a CUDA library did not load ({_first_line(error)}); {_INSTALL}") from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def open_backend(shape: tuple[int, int], dtype: DType, options: Options, whole_shape: tuple[int, int]) -> Backend[Any]:
    """`whole_shape` differs from `shape` when this device holds one shard of the rows."""
    with _explaining_what_is_missing():
        from .backend import CudaBackend

        return CudaBackend(shape, dtype, options, whole_shape)


def describe_devices() -> str:
    """The GPUs by name. Raises what `device="cuda"` would, by making a small plan."""
    import numpy as np

    open_backend((64, 2), np.dtype(float), Options(device="cuda", method="mrcqr"), (64, 2)).close()
    from .vendor.driver import device_names

    return ", ".join(f"cuda:{index} {name}" for index, name in enumerate(device_names()))
