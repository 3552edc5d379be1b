// out = X, in one pass. `out` may be the input itself, or its `minus`.
//
// A block owns every gridDim-th tile, a warp 32 of its rows, and a thread one row.

KERNEL(substitute)(Input input, Solves solves, Matrix out) {
    sweep<true>(input, solves, [&](i64 top) { store(shared_tile(), top, out); });
}
