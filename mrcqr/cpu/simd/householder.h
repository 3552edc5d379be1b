/* Householder QR of one matrix that fits the cache. Its dot products are exact, so no errors line up along the rows.
 *
 * The work space holds the columns, then each one's norm, scale, weight and sign. Column k becomes the vector v of the
 * reflection I - weight v v^T, with zeros above row k.
 */

typedef struct {
    NAME(Panel) a;
    real *norms, *scales, *weights, *signs;
} NAME(Reflectors);

INLINE ptrdiff_t NAME(column_length)(ptrdiff_t m) { return (round_up(m * sizeof(real), LINE) | LINE) / sizeof(real); }

FUNCTION size_t NAME(reflector_bytes)(ptrdiff_t m, ptrdiff_t n) { return (NAME(column_length)(m) + 4) * n * sizeof(real); }

INLINE NAME(Reflectors) NAME(reflectors)(char *work, ptrdiff_t m, ptrdiff_t n) {
    real *const rest = (real *)work + NAME(column_length)(m) * n;
    return (NAME(Reflectors)){{(real *)work, NAME(column_length)(m), m, n}, rest, rest + n, rest + 2 * n, rest + 3 * n};
}

/* Multiply by the power of two that brings the largest entry near 1, and return its reciprocal. */
INLINE real NAME(normalize)(real *x, ptrdiff_t length) {
    int exponent;
    frexp(NAME(largest)(x, length), &exponent);
    const real scale = ldexp(1, MAX(MIN(-exponent, DOUBLE ? 1000 : 120), DOUBLE ? -1000 : -120));
    for (ptrdiff_t i = 0; i < length; i += LANES) OP(store)(x + i, OP(load)(x + i) * scale);
    return 1 / scale;
}

INLINE real NAME(rough_norm)(const real *x, ptrdiff_t length) {
    vector sums[4] = {0};
    ptrdiff_t i = 0;
    for (; i + 3 * LANES < length; i += 4 * LANES)
        UNROLL for (int s = 0; s < 4; s++) sums[s] = OP(fmadd)(OP(load)(x + i + s * LANES), OP(load)(x + i + s * LANES), sums[s]);
    for (; i < length; i += LANES) sums[0] = OP(fmadd)(OP(load)(x + i), OP(load)(x + i), sums[0]);
    return __builtin_sqrt(NAME(lane_sum)((sums[0] + sums[1]) + (sums[2] + sums[3])));
}

/* Squares of this size are safe, with room for everything down to eps^2 of them. */
INLINE int NAME(is_ordinary)(real norm) { return norm > (DOUBLE ? 0x1p-300 : 0x1p-25) && norm < (DOUBLE ? 0x1p300 : 0x1p25); }

INLINE void NAME(exact_dots)(const int count, const real *v, real v_norm, const real *x, const real *norms, ptrdiff_t step,
                             ptrdiff_t length, double *dots) {
    const int chains = (BITS == 256 ? 6 : 8) / count; /* for each column, as one alone would wait for itself */
    NAME(Exact) totals[8];
    UNROLL for (int t = 0; t < count * chains; t++) totals[t] = NAME(start_exact)(v_norm * norms[t % count]);
    ptrdiff_t i = 0;
    for (; i + (chains - 1) * LANES < length; i += chains * LANES)
        UNROLL for (int t = 0; t < count * chains; t++)
            NAME(add_product)(&totals[t], OP(load)(v + i + t / count * LANES), OP(load)(x + t % count * step + i + t / count * LANES));
    for (; i < length; i += LANES)
        UNROLL for (int c = 0; c < count; c++) NAME(add_product)(&totals[c], OP(load)(v + i), OP(load)(x + c * step + i));
    UNROLL for (int c = 0; c < count; c++) {
        const vector offset = OP(set1)(4 * (v_norm * norms[c]));
        vector sum = totals[c].sum - offset, lost = totals[c].lost;
        UNROLL for (int t = c + count; t < count * chains; t += count) sum += totals[t].sum - offset, lost += totals[t].lost;
        dots[c] = (double)NAME(lane_sum)(sum) + NAME(lane_sum)(lost); /* as in finish_exact, the first is exact */
    }
}

INLINE void NAME(reflect_some)(const int count, const NAME(Reflectors) *h, ptrdiff_t k, ptrdiff_t j) {
    const ptrdiff_t top = k / LANES * LANES, step = h->a.step, length = h->a.rows - top;
    const real *const v = h->a.data + k * step + top;
    real *const x = h->a.data + j * step + top;
    double dots[4];
    NAME(exact_dots)(count, v, __builtin_sqrt(2 / h->weights[k]), x, h->norms + j, step, length, dots);
    vector shares[4];
    UNROLL for (int c = 0; c < count; c++) shares[c] = OP(set1)(-h->weights[k] * dots[c]);
    for (ptrdiff_t i = (length - 1) / LANES * LANES; i >= 0; i -= LANES) { /* the last rows are still in the L1 cache */
        const vector along = OP(load)(v + i);
        UNROLL for (int c = 0; c < count; c++)
            OP(store)(x + c * step + i, OP(fmadd)(shares[c], along, OP(load)(x + c * step + i)));
    }
}

/* Apply reflection k to the columns after it and before `end`. */
FUNCTION void NAME(apply)(const NAME(Reflectors) *h, ptrdiff_t k, ptrdiff_t end) {
    for (ptrdiff_t j = k + 1; h->weights[k] != 0 && j < end;) {
        const ptrdiff_t left = end - j, count = left == 5 || left == 6 ? 3 : MIN(left, 4);
        if (count == 4) NAME(reflect_some)(4, h, k, j);
        else if (count == 3) NAME(reflect_some)(3, h, k, j);
        else if (count == 2) NAME(reflect_some)(2, h, k, j);
        else NAME(reflect_some)(1, h, k, j);
        j += count;
    }
}

/* R gets a non-negative diagonal. If A is not finite, neither is R. */
FUNCTION void NAME(reflect)(const Source *source, char *work, const View *r) {
    const ptrdiff_t m = source->rows, n = source->columns;
    const NAME(Reflectors) h = NAME(reflectors)(work, m, n);
    NAME(load)(&h.a, source, 0, LANES, &(Ahead){0});
    for (ptrdiff_t j = 0; j < n; j++) {
        real *const x = h.a.data + j * h.a.step;
        h.norms[j] = NAME(rough_norm)(x, m), h.scales[j] = 1;
        if (!NAME(is_ordinary)(h.norms[j])) h.scales[j] = NAME(normalize)(x, m), h.norms[j] = NAME(rough_norm)(x, m);
        if (!isfinite(h.norms[j])) h.scales[j] = NAN;
    }
    for (ptrdiff_t k = 0; k < n; k++) {
        real *const v = h.a.data + k * h.a.step, *const out = (real *)r->data + k * r->column_step;
        for (ptrdiff_t i = 0; i < r->rows; i++) out[i * r->row_step] = i < k ? h.signs[i] * v[i] * h.scales[k] : 0;
        if (k >= m) continue;
        memset(v, 0, k * sizeof(real));
        real rough = k ? NAME(rough_norm)(v, m) : h.norms[0], shrunk = 1;
        if (!NAME(is_ordinary)(rough)) shrunk = NAME(normalize)(v, m), rough = NAME(rough_norm)(v, m);
        double squares;
        NAME(exact_dots)(1, v, rough, v, &rough, 0, m, &squares);
        const real norm = __builtin_sqrt(squares);
        h.signs[k] = rough != 0 && v[k] >= 0 ? -1 : 1;
        v[k] -= h.signs[k] * norm;
        h.weights[k] = rough != 0 ? -1 / ((double)h.signs[k] * norm * v[k]) : 0;
        out[k * r->row_step] = norm * shrunk * h.scales[k];
        NAME(apply)(&h, k, n);
    }
}

/* Uses the reflectors up. */
FUNCTION void NAME(form_q)(char *work, ptrdiff_t n, const View *q) {
    const NAME(Reflectors) h = NAME(reflectors)(work, q->rows, n);
    for (ptrdiff_t k = q->columns - 1; k >= 0; k--) {
        NAME(apply)(&h, k, q->columns);
        real *const v = h.a.data + k * h.a.step;
        const real share = -h.weights[k] * v[k] * h.signs[k];
        for (ptrdiff_t i = 0; i < q->rows; i += LANES) OP(store)(v + i, OP(load)(v + i) * share);
        v[k] += h.signs[k];
        h.norms[k] = 1;
    }
    NAME(store)(&h.a, q, 0, &(Ahead){0});
}
