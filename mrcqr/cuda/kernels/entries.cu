// Passes over a tall matrix, entry by entry.

// Non-negative doubles order as their bits do, with NaN above Inf. `maxima` starts at zero.
KERNEL(column_maxima)(Matrix a, i64 lanes, u64 *maxima) {
    const Place at(thread_index(), lanes, a.columns, a.row_major);
    if (!at.used) return;
    double largest = 0;
    for (i64 i = at.lane; i < a.rows; i += lanes) largest = larger(largest, magnitude(a.get(i, at.column)));
    atomicMax(maxima + at.column, (u64)__double_as_longlong(largest) << 1 >> 1);
}

KERNEL(copy)(Matrix a, i64 lanes, const Scalar *scales, Matrix out) {
    for_entries(a, a.rows, lanes, [=](i64 i, i64 j, Scalar x) { out.set(i, j, scales ? x * scales[j] : x); });
}

// `entries` holds the rows, the columns and the bits of the values, `count` of each.
KERNEL(add_nudge)(const i64 *entries, i64 count, i64 first_row, Matrix x) {
    const i64 k = thread_index();
    if (k >= count || entries[k] < first_row || entries[k] >= first_row + x.rows) return;
    x(entries[k] - first_row, entries[count + k]).part[0] += (REAL)__longlong_as_double(entries[2 * count + k]);
}
