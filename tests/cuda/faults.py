"""Faults to plant in the kernels. Each is a text of the source, and what takes its place."""

from contextlib import contextmanager
from unittest import mock

import mrcqr

IN_THE_SWEEPS = {
    "the loop stops after a block's first tile": (
        "if (fetches) next += stride;",
        "if (fetches) next += stride; if (top == first) { await_copies(); break; }",
    ),
    "the triangle is lost after the first tile": (
        "if (works) then(tile, top);",
        "if (works) then(tile, top); if (works && count) staging.triangle().block(0, 0)(0, 1) = {};",
    ),
    "a tile is used before it has landed": ("    await_copies();\n    __syncwarp();", "__syncwarp();"),
    "a tile is fetched over the one in use": ("if (fetches) index =", "if (false) index ="),
    "a tile's sum replaces the total": ("{ carry(total, recent); }", "{ total = 0, carry(total, recent); }"),
    "the sums across tiles are rounded": (
        "sums.add_products(tile);",
        "sums.add_products(tile), sums.each([](int, REAL &, REAL &recent) { recent = 0; });",
    ),
    "the band is rounded": (
        "diagonal.add_products(here, here);",
        "diagonal.add_products(here, here), diagonal.low = 0;",
    ),
    "the ragged tile is dropped": ("m.rows > top ? m.rows - top : 0;", "0;"),
    "the ragged tile loses its last row": ("? m.rows - top : 0;", "? m.rows - top - 1 : 0;"),
    "the ragged tile keeps stale rows": (
        "if (lane < height_of(in.a, top)) return;",
        "if (lane < height_of(in.a, top) || top >= gridDim.x * ROWS) return;",
    ),
    "the scales are shifted": ("in.scales[j].part[0]", "in.scales[0].part[0]"),
    "the weights ignore the tile": ("? in.a.weights[top + lane]", "? in.a.weights[top % (gridDim.x * ROWS) + lane]"),
    "the perturbation misses later tiles": ("if (in.perturbed_entries) {", "if (in.perturbed_entries && top < ROWS) {"),
    "a narrow right-hand side is misread": (
        "{ entry = converted<REAL>(x); }",
        "{ entry = converted<REAL>(x, 1 + 1e-7); }",
    ),
}


@contextmanager
def untried():
    """As in a new process: nothing is loaded, has passed its trial or has been given up."""
    mrcqr.clear_cache()
    with (
        mock.patch("mrcqr.cuda.trial._passed", set()),
        mock.patch("mrcqr.cuda.trial._given_up", {}),
        mock.patch("mrcqr.cuda.kernel_trials._passed", set()),
        mock.patch("mrcqr.cuda.products._given_up", set()),
    ):
        try:
            yield
        finally:
            mrcqr.clear_cache()


@contextmanager
def planted(sound, faulty, kernel=None):
    """NVRTC compiles the faulty text in this kernel, or in each that has the sound one."""
    from mrcqr.cuda.kernels import build
    from mrcqr.cuda.kernels.module import Module, declarations, text_of

    assert any(sound in text_of(declared.files) for declared in declarations().values()), sound
    source = Module.source.fget

    def edited(module):
        return source(module).replace(sound, faulty) if kernel in (None, module.name) else source(module)

    with untried(), mock.patch.object(Module, "source", property(edited)), mock.patch.object(build, "_outcomes", {}):
        yield
