// out = X, in one pass. `out` may be the input itself, or its `minus`.

KERNEL(substitute)(Input input, Solves solves, Matrix out) {
    sweep<true>(input, solves, [&](i64 top) { store(shared_tile(), top, out); });
}
