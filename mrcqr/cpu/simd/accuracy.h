/* The measures of the accuracy check, as in host_steps.py, with no eigenvalue solve.
 *
 * The check needs the extreme eigenvalues of a Gram matrix with a unit diagonal, and only well enough to compare them
 * with its limits. So they are bracketed: by Gershgorin's discs, and then by asking whether the shifted matrix has a
 * Cholesky factor. What is reported is always the bracket's bad end.
 */

#define FAR_OUT 144 /* an amplification, or a squared condition number, beyond every limit */
#define TIGHT 1.005 /* the ratio of a bracket's ends */

/* As `Limits` in limits.py. */
typedef struct {
    double condition, norm_ratio, smallest, largest, eps, least_sums, cholesky, room;
} Limits;

typedef struct {
    double low, high;
} Bracket;

typedef struct {
    const Square *gram, *scratch;
    Bracket least, most;
} Spectrum;

static double most_amplification(const Limits *limits, double sum_error) {
    return limits->room / (larger(limits->least_sums, sum_error / limits->eps) + limits->cholesky);
}

/* `norms` are the roots of the diagonal, one for each real column. A complex entry counts as |a| + |b|. */
STEP Spectrum by_discs(const Square *gram, const double *norms, const Square *scratch) {
    const ptrdiff_t n = gram->n, reals = gram->reals;
    double scales[MOST_COLUMNS + 4] = {0}, above[MOST_COLUMNS + 4] = {0}, sizes[MOST_COLUMNS + 4], radius = 0, squares = 0;
    for (ptrdiff_t j = 0; j < n; j++) scales[j] = 1 / norms[j];
    for (ptrdiff_t i = 0; i < n; i += reals) {
        const ptrdiff_t next = i + reals;
        Four beside = {0};
        memset(sizes + next / 4 * 4, 0, 4 * sizeof(double)), memset(sizes + n, 0, 4 * sizeof(double));
        for (ptrdiff_t j = next; j < n; j++) above[j] += sizes[j] = fabs(row_of(gram, i)[j]) * scales[i] * scales[j];
        for (ptrdiff_t j = next / 4 * 4; j < n; j += 4) beside += *(Four *)(sizes + j);
        radius = larger(radius, above[i] + (reals - 1) * above[i + 1] + beside[0] + beside[1] + beside[2] + beside[3]);
        squares += 2 * sum_of_squares(sizes, next, n);
    }
    if (sqrt(squares) < radius) radius = sqrt(squares);
    return (Spectrum){gram, scratch, {radius < 1 ? 1 - radius : 0, 1}, {1, 1 + radius}};
}

STEP void probe_least(Spectrum *s, double at) {
    if (at > s->least.low && at < s->least.high) *(cholesky_of(s->gram, 1 - at, 1, s->scratch) ? &s->least.low : &s->least.high) = at;
}

STEP void probe_most(Spectrum *s, double at) {
    if (at > s->most.low && at < s->most.high) *(cholesky_of(s->gram, at - 1, -1, s->scratch) ? &s->most.high : &s->most.low) = at;
}

static int is_within(const Spectrum *s, double condition, double amplification) {
    return 1 / s->least.low <= amplification && sqrt(s->most.high / s->least.low) <= condition;
}

/* At most two factorizations, for a spectrum that lies well inside the limits. */
STEP int is_clearly_within(Spectrum *s, double condition, double amplification) {
    const double floor = TIGHT * MAX(1 / condition, 1 / amplification);
    if (is_within(s, condition, amplification)) return 1;
    probe_least(s, floor);
    if (s->least.low >= floor) probe_most(s, s->least.low * condition * condition / TIGHT);
    return is_within(s, condition, amplification);
}

STEP void bisect(Spectrum *s, double condition, double amplification) {
    while (!is_within(s, condition, amplification) && s->most.low < FAR_OUT * s->least.high) {
        const double below = s->least.high / s->least.low, above = s->most.high / s->most.low;
        if (!(below > TIGHT || above > TIGHT)) return;
        if (below > above) probe_least(s, s->least.low * sqrt(below));
        else probe_most(s, s->most.low * sqrt(above));
    }
}

/* As `sum_error_norm` in host_steps.py. `norms` has one for each real column. */
STEP double sum_error_norm(ptrdiff_t n, ptrdiff_t reals, const double *sum_error, const double *norms) {
    double trace = 0, worst = 0, runner_up = 0, beside = 0;
    for (ptrdiff_t j = 0; j < n; j++) {
        const double norm = norms[j * reals], error = sum_error[j] / norm / norm;
        trace += error, runner_up = larger(runner_up, fmin(fabs(error), fabs(worst)));
        if (fabs(error) > fabs(worst)) worst = error;
        if (j + 1 < n) beside += fabs(sum_error[n + j] / norm / norms[(j + 1) * reals]);
    }
    const double shared = sqrt(runner_up * fabs(worst));
    return larger(fabs(trace + copysign(shared, worst) - worst), larger(2 * shared, 1.5 * beside));
}

/* The largest entry in each real column. The two of a complex column hold the same sizes. */
STEP void column_maxima(const Square *x, double *restrict maxima) {
    memset(maxima, 0, x->n * sizeof(double));
    for (ptrdiff_t i = 0; i < x->n; i++)
        for (ptrdiff_t j = i; j < x->n; j++) maxima[j] = larger(maxima[j], fabs(row_of(x, i)[j]));
}

STEP Bracket extremes(const double *x, ptrdiff_t n) {
    Bracket found = {INFINITY, 0};
    for (ptrdiff_t j = 0; j < n; j++) found = (Bracket){-larger(-found.low, -x[j]), larger(found.high, x[j])};
    return found;
}

/* Scales the columns to unit norm, and returns their norms. */
STEP void equilibrate(const Square *x, double *restrict norms) {
    double scales[MOST_COLUMNS], squares[MOST_COLUMNS] = {0};
    column_maxima(x, norms);
    for (ptrdiff_t j = 0; j < x->n; j++) scales[j] = 1 / norms[j];
    for (ptrdiff_t i = 0; i < x->n; i++)
        for (ptrdiff_t j = i; j < x->n; j++) row_of(x, i)[j] *= scales[j], squares[j] += row_of(x, i)[j] * row_of(x, i)[j];
    for (ptrdiff_t j = 0; j < x->n; j++) norms[j] *= sqrt(squares[j]), scales[j] = 1 / sqrt(squares[j]);
    for (ptrdiff_t i = 0; i < x->n; i++)
        for (ptrdiff_t j = i; j < x->n; j++) row_of(x, i)[j] *= scales[j];
}

/* The six numbers of an `Accuracy`. The first two are tight only where these limits, or looser ones, need that.
 * `work` holds R2 and R, which are overwritten. `sum_error` may be null. */
STEP void measure(const Square *work, const double *sum_error, const Limits *limits, double *accuracy) {
    const Square *const r2 = work, *const other = work + 1;
    const ptrdiff_t n = r2->n, reals = r2->reals;
    double norms[MOST_COLUMNS], ones[MOST_COLUMNS], frobenius = 0, longest_row = 0;
    column_maxima(other, norms);
    const Bracket sizes = extremes(norms, n);
    equilibrate(r2, norms);
    const Bracket lengths = extremes(norms, n);
    const double error = sum_error ? sum_error_norm(n / reals, reals, sum_error, norms) : 0;

    inverse_of(r2, other);
    for (ptrdiff_t i = 0; i < n; i += reals) {
        const double squares = sum_of_squares(row_of(other, i), i, n);
        frobenius += squares, longest_row = larger(longest_row, squares);
    }
    double amplification = frobenius, condition = sqrt(frobenius);
    if (longest_row < FAR_OUT) {
        product_of(r2, 1, r2, other);
        for (ptrdiff_t j = 0; j < n; j++) ones[j] = 1;
        Spectrum s = by_discs(other, ones, r2);
        s.least = (Bracket){MAX(s.least.low, 1 / frobenius), 1 / longest_row};
        if (!is_clearly_within(&s, limits->condition, most_amplification(limits, error)))
            bisect(&s, limits->condition, most_amplification(limits, error));
        amplification = 1 / s.least.low, condition = sqrt(s.most.high / s.least.low);
    }
    const double found[6] = {condition, amplification, error, lengths.high / fmin(lengths.low, 1), sizes.low, sizes.high};
    memcpy(accuracy, found, sizeof found);
}

#undef FAR_OUT
#undef TIGHT
