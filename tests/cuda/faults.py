"""Faults to plant in the kernels. Each is a text of the source, and what takes its place."""

from contextlib import contextmanager
from unittest import mock

import mrcqr

ON_TENSOR_CORES = {
    "the sums stop after a block's first tile": ("sums.add_products(Role(", "if (!left) sums.add_products(Role("),
    "the product skips a block's later tiles": ("tile += gridDim.x) {", "tile += 99 * gridDim.x) {"),
    "a chain's sum replaces the total": (
        "carry(total(totals, e / 4, e % 4),",
        "total(totals, e / 4, e % 4) = 0, carry(total(totals, e / 4, e % 4),",
    ),
    "the sums across chains are rounded": (
        "if (e % 16 == 15) __sync",
        "recent[e / 4][e % 4] = 0; if (e % 16 == 15) __sync",
    ),
    "the band is rounded": ("sums.diagonal.normalize(),", "sums.diagonal.low = 0,"),
    "the ragged tile loses its last row": ("? m.rows - top : 0;", "? m.rows - top - 1 : 0;"),
    "a lane hands on an unsolved entry": ("PARTS == 1 ? fused(first, own, second) : second", "second"),
    "the scales are shifted": ("(exists ? &entry : in.scales)->", "in.scales->"),
    "the weights ignore the tile": ("? a.weights[row + 8 * h]", "? a.weights[row % 128 + 8 * h]"),
    "the perturbation misses later tiles": (
        "if (ANY && in.perturbed_entries)",
        "if (in.perturbed_entries && top < 128)",
    ),
    "a narrow right-hand side is misread": ("exists ? entry.part[p] : 0;", "exists ? entry.part[p] * (1 + 1e-7) : 0;"),
    "the sketch's Gram matrix is rounded": (
        "assign(PaddedRows",
        "total = {total.high + total.low, 0}, assign(PaddedRows",
    ),
    "its Cholesky factor is rounded": ("sum.add(product.high, product.low);", "sum.add(product.high);"),
}
ON_TILES = {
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
IN_THE_ITERATION = {
    "a chunk's sums replace the total": ("is_first ? Number<Precise>{}", "true ? Number<Precise>{}", "iteration_sweep"),
    "the sums are rounded": ("total.add(term.high), total.add(term.low);", "total.add(term.high);", "iteration_sweep"),
    "an earlier group is left out": ("earlier < first; earlier++", "earlier < first; earlier += 2", "iteration_sweep"),
    "there is no noise": ("size > 0 && i < panel.rows", "size < 0 && i < panel.rows", "iteration_sweep"),
}


@contextmanager
def untried():
    """As in a new process: nothing is loaded, has passed its trial or has been given up."""
    mrcqr.clear_cache()
    with (
        mock.patch("mrcqr.cuda.trial._passed", set()),
        mock.patch("mrcqr.cuda.trial._given_up", {}),
        mock.patch("mrcqr.cuda.trial._runs_graphs", {}),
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
