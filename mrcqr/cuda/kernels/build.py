"""Compiling kernels, side by side and once for each machine, and loading them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple

from tqdm import tqdm

from ...errors import BackendError
from ..vendor import driver, nvrtc
from ..vendor.driver import Context, Handle
from . import disk
from .module import Module

_WAITING = "mrcqr: compiling GPU kernels, which later runs will reuse"
_outcomes: dict[tuple[Module, int], bytes | str] = {}  # an image, or why there is none


class Function(NamedTuple):
    handle: Handle
    module: Module


def key_for(module: Module, options: Sequence[str]) -> tuple[str, ...]:
    return module.source, *options, "{}.{}".format(*nvrtc.version())


def compile_all(modules: Sequence[Module], architecture: int) -> None:
    """A failure is kept for `image` to raise, so that it costs the other modules nothing."""
    missing = {}
    for module in modules:
        if (module, architecture) not in _outcomes:
            options = nvrtc.options_for(module.macros, architecture)
            key = key_for(module, options)
            if (stored := disk.recall(key)) is None:
                missing[module] = options, key
            else:
                _outcomes[module, architecture] = stored
    if not missing:
        return

    def compile_one(module: Module) -> None:
        options, key = missing[module]
        try:
            compiled = _outcomes[module, architecture] = nvrtc.compile_source(module.source, options).image
        except BackendError as error:
            _outcomes[module, architecture] = f"{module.name}: {error}"
        else:
            disk.keep(key, compiled)

    slowest_first = sorted(missing, key=lambda module: (module.variant is None, not module.declaration.is_fused))
    with ThreadPoolExecutor(os.cpu_count()) as pool:  # NVRTC releases the GIL
        done = pool.map(compile_one, slowest_first)
        list(tqdm(done, _WAITING, len(missing), leave=False, disable=None, unit="kernel"))  # on a terminal only


def image(module: Module, architecture: int) -> bytes:
    compile_all([module], architecture)
    outcome = _outcomes[module, architecture]
    if isinstance(outcome, str):
        raise BackendError(outcome)
    return outcome


def load(module: Module, context: Context, cleanup: ExitStack) -> Function:
    loaded = driver.load_module(image(module, context.traits.architecture), cleanup)
    function = driver.function_of(loaded, module.symbol)
    if module.declaration.is_fused:
        driver.allow_shared(function, context.traits.shared_per_block)
    return Function(function, module)
