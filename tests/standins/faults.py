"""Faults to plant in one host build of the sweeps. Each is a text of the source, and what takes its place."""

FAULTS = {
    "the loop stops after a block's first tile": (
        "(i64)gridDim.x * ROWS) {",
        "FAULT ? in.a.rows : gridDim.x * ROWS) {",
    ),
    "the triangle is lost after the first tile": (
        "then(top);",
        "then(top); if (FAULT) __syncthreads(), shared_triangle().entries[1] = {}, __syncthreads();",
    ),
    "a tile's sum replaces the total": (
        "totals[k * PER_SQUARE + e].add_term(",
        "(FAULT ? totals[k * PER_SQUARE + e] = {} : totals[k * PER_SQUARE + e]).add_term(",
    ),
    "the sums across tiles are rounded": (
        "        if (measured && band_column < n",
        "if (FAULT) for (Pair &total : totals) total.low = 0;\nif (measured && band_column < n",
    ),
    "the band is rounded": (
        "diagonal.add_product(here, here),",
        "diagonal.add_product(here, here), diagonal.low *= !FAULT,",
    ),
    "the ragged tile is dropped": ("top < in.a.rows; top +=", "top < in.a.rows - (FAULT ? ROWS - 1 : 0); top +="),
    "the ragged tile loses its last row": ("? m.rows - top : ROWS;", "? m.rows - top - FAULT : ROWS;"),
    "the ragged tile keeps stale rows": (
        "if (fragment.in_range >> start >> k & 1) put",
        "if ((FAULT && top >= gridDim.x * ROWS ? fragment.in_matrix : fragment.in_range) >> start >> k & 1) put",
    ),
    "the scales are shifted": ("in.scales[j].part[0]", "in.scales[FAULT ? 0 : j].part[0]"),
    "the weights ignore the tile": (
        "? in.a.weights[top + threadIdx.x]",
        "? in.a.weights[(FAULT ? top % (gridDim.x * ROWS) : top) + threadIdx.x]",
    ),
    "the perturbation misses later tiles": (
        "if (in.perturbed_entries) {",
        "if (in.perturbed_entries && !(FAULT && top)) {",
    ),
    "a narrow right-hand side is misread": (
        "[](Number<float> x) { return converted<REAL>(x); }",
        "[](Number<float> x) { return converted<REAL>(x, FAULT ? 1 + 1e-7 : 1); }",
    ),
}
FAULTY_BUILD = "double1_8_8"


def with_faults(source):
    """All of them, each under its number as a switch."""
    for number, (sound, faulty) in enumerate(FAULTS.values(), 1):
        assert source.count(sound) == 1, sound
        source = source.replace(sound, faulty.replace("FAULT", f"(machine::planted_fault == {number})"))
    return source
