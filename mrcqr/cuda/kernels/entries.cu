// Passes over a tall matrix, entry by entry.
//
// A thread owns every lanes-th entry of one column, or one entry of a perturbation, and a warp neighbouring memory.
// Where `copy` changes the layout, a block owns a TILE x TILE square instead.

// `maxima` starts at zero. Of a block's threads on one column, the first gathers the others' and makes the one update.
KERNEL(column_maxima)(Matrix a, i64 lanes, u64 *maxima) {
    __shared__ double found[THREADS];
    const Place at(thread_index(), lanes, a.columns, a.row_major);
    double largest = 0;
    for (i64 i = at.lane; at.used && i < a.rows; i += lanes) largest = larger(largest, magnitude(a.get(i, at.column)));
    found[threadIdx.x] = largest;
    __syncthreads();
    const i64 step = a.row_major ? a.columns : 1;
    if (!at.used || (at.lane && threadIdx.x >= step)) return;
    for (i64 t = threadIdx.x + step, lane = at.lane + 1; t < THREADS && lane < lanes; t += step, lane++)
        largest = larger(largest, found[t]);
    raise_to(maxima + at.column, largest);
}

KERNEL(copy)(Matrix a, i64 lanes, const Scalar *scales, Matrix out) {
    for_entries(a, a.rows, lanes, [=](i64 i, i64 j, Scalar x) { out.set(i, j, scales ? x * scales[j] : x); });
}

// `entries` holds the rows, the columns and the bits of the values, `count` of each.
KERNEL(add_perturbation)(const i64 *entries, i64 count, i64 first_row, Matrix x) {
    const i64 k = thread_index();
    if (k >= count || entries[k] < first_row || entries[k] >= first_row + x.rows) return;
    x(entries[k] - first_row, entries[count + k]).part[0] += (REAL)__longlong_as_double(entries[2 * count + k]);
}
