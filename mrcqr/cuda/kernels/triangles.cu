// Small triangles.
//
// A thread owns one entry. Warps and blocks share nothing.

// out = the upper triangle of `a`, its diagonal real and multiplied by `boost`. With `phases`, rows are turned to a
// non-negative diagonal, and the turns are stored for Q's columns. A non-zero `info` makes every entry NaN.
KERNEL(copy_triangle)(Matrix a, double boost, Scalar *phases, const int *info, Matrix out) {
    const Place at(thread_index(), out.rows, out.columns, false);
    if (!at.used) return;
    const i64 i = at.lane, j = at.column;
    Wide x = {};
    if (i <= j) {
        x = converted<double>(a(i, j));
        if (phases) {
            const Wide phase = phase_of(a(i, i));
            x = x * conjugate(phase);
            if (i == j) phases[i] = converted<REAL>(phase);
        }
        if (i == j) x = real_number<double>(x.part[0] * boost);
        if (info && *info) x = real_number<double>(not_a_number());
    }
    out(i, j) = converted<REAL>(x);
}

// `count` identity matrices, `step` elements apart.
KERNEL(identities)(Scalar *out, i64 n, i64 count, i64 step) {
    const Place at(thread_index(), n * n, count, false);
    if (at.used) out[at.column * step + at.lane] = real_number<REAL>(at.lane % (n + 1) == 0);
}
