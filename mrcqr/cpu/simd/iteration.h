/* Iterated Cholesky-QR of a matrix in memory, from the first sweep to the last with no return to Python.
 *
 * Each pass factors the Gram matrix of X. If the accuracy check accepts that factor, Q follows. Otherwise X is solved by
 * it, after a shift if it was next to singular. Whatever needs more care is given up, with A intact.
 */

#define MOST_PASSES 4
#define SHARED_COLUMNS 96 /* from here on, the n x n steps repay a second thread */
#define MOST_REPEATS 24   /* columns' worth: with more, no pass could be accepted without exact sums */

typedef struct {
    const Kernels *set;
    Source source;
    View q;          /* may be none, or the source itself */
    int keeps_x;     /* in q, between the passes; otherwise each pass solves it again, to the same bits */
    double *r;       /* packed, as are the factors */
    double *factors; /* if not null, Q is not formed. These are the solves, and then the inverse of the last factor */
    const int64_t *sample;
    ptrdiff_t reals, sample_rows, panel_rows, stripes, workers;
    Limits bare, preconditioned;
    double shift;
} Iteration;

enum { GIVEN_UP = 0, OUT_OF_MEMORY = -1 };

/* From a sweep's exact sums of real columns. A complex entry is made of four. */
STEP void round_gram(const double *sums, const Square *gram, double *sum_error) {
    const ptrdiff_t n = gram->n, reals = gram->reals;
    for (ptrdiff_t i = 0; i < n; i += reals) {
        const double *const high = sums + i * n, *const low = high + n * n;
        double *restrict const row = row_of(gram, i);
        for (ptrdiff_t j = i; reals == 1 && j < n; j++) row[j] = high[j] + low[j];
        for (ptrdiff_t j = i; reals == 2 && j < n; j += 2) round_complex(high + j, n, 1, n * n, row + j);
    }
    for (ptrdiff_t j = 0; j < 2 * n; j += reals) sum_error[j / reals] = sums[2 * n * n + j] + (reals - 1) * sums[2 * n * n + j + reals - 1];
}

/* Of X after so many solves: its Gram matrix into `sums`, or with no summation its product with `factor` into Q. */
static enum Outcome sweep_x(const Iteration *job, const Square *solves, int count, enum Summation summation, const Square *factor,
                            char *work, double *sums) {
    const ptrdiff_t n = job->source.columns;
    const int done = !job->keeps_x ? 0 : factor ? count : MAX(count - 1, 0);
    Sweep sweep = {done ? (Source){{job->q}, 1, job->q.rows, n} : job->source, .solve_count = count - done, .triangular = 1,
                   .summation = summation, .neighbour = job->reals, .panel_rows = job->panel_rows};
    for (int s = done; s < count; s++) sweep.solves[s - done] = as_view(solves + s);
    if (factor) sweep.factor = as_view(factor);
    if (factor || (count && job->keeps_x)) sweep.target = job->q;
    Task task = {job->set->sweep, &sweep, job->source.rows, DEPTH * job->set->lanes, job->set->sweep_bytes(&sweep)};
    if (summation) task.exact = n * n, task.plain = 2 * n, task.order = n, task.room = sums;
    const ptrdiff_t stripes = stripes_for(&task, job->stripes);
    return run_in_stripes(&task, stripes, MIN(job->workers, stripes), work, &(Watch){.interval = INFINITY}, sums);
}

/* The least share of a column's squared norm that the columns before it leave. */
STEP double least_pivot(const Square *r2, const double *norms) {
    double least = 1;
    for (ptrdiff_t i = 0; i < r2->n; i += r2->reals) least = fmin(least, row_of(r2, i)[i] / norms[i]);
    return least * least;
}

STEP void column_norms(const Square *gram, double *norms) {
    for (ptrdiff_t j = 0; j < gram->n; j++) norms[j] = sqrt(row_of(gram, j - j % gram->reals)[j - j % gram->reals]);
}

/* The n x n steps of one pass, in two halves that need nothing of each other. */
typedef struct {
    const Square *gram, *factor, *inverse, *spare;
    const double *norms;
    double condition, amplification, pivot;
    int wants_inverse;
    atomic_int is_refused;
} Judgement;

STEP int judge_half(const void *judgement, const Stripe *stripe) {
    Judgement *const x = (Judgement *)judgement;
    if (stripe->start == 0 && !x->is_refused) {
        Spectrum spectrum = by_discs(x->gram, x->norms, x->spare);
        if (!is_clearly_within(&spectrum, x->condition, x->amplification)) x->is_refused = 1;
    }
    if (stripe->stop == 2 && cholesky_of(x->gram, 1, 1, x->factor)) {
        x->pivot = least_pivot(x->factor, x->norms);
        if (x->wants_inverse && !x->is_refused) inverse_of(x->factor, x->inverse);
    }
    return 1;
}

/* `squares` has the Gram matrix, a spare, the last inverse, and each pass's factor. Returns the passes made, if the last
 * one is accepted. */
STEP int make_passes(const Iteration *job, const Square *squares, char *work, double *sums) {
    const Square *const gram = squares, *const factors = squares + 3;
    const ptrdiff_t n = gram->n, reals = job->reals, columns = n / reals, halves = n < SHARED_COLUMNS || job->workers < 2 ? 1 : 2;
    double shares[MOST_COLUMNS], norms[MOST_COLUMNS], sum_error[2 * MOST_COLUMNS];
    if (job->set->repeats(&job->source, job->sample, job->sample_rows, shares) > MOST_REPEATS) return GIVEN_UP;

    for (int pass = 0, follows_a_shift = 0; pass < MOST_PASSES; pass++) {
        const Limits *const limits = pass ? &job->preconditioned : &job->bare;
        const enum Outcome swept = sweep_x(job, factors, pass, follows_a_shift ? PLAIN : MEASURED, NULL, work, sums);
        if (swept != DONE) return swept == NO_MEMORY ? OUT_OF_MEMORY : GIVEN_UP;
        round_gram(sums, gram, sum_error);

        /* NaN and extreme columns show here. A long column after a solve means that the solve may have lost the residual. */
        column_norms(gram, norms);
        const Bracket lengths = extremes(norms, n);
        if (!(lengths.low >= job->bare.smallest * sqrt(n) && lengths.high <= fmin(job->bare.largest, limits->norm_ratio))) return GIVEN_UP;

        /* A factor that is nearly diagonal mixes no columns, so every pass is charged for those that repeat their values. */
        for (ptrdiff_t j = 0; j + 1 < columns; j++)
            sum_error[columns + j] = fabs(sum_error[columns + j]) + shares[j] * limits->eps * norms[j * reals] * norms[(j + 1) * reals];
        const double amplification = most_amplification(limits, sum_error_norm(columns, reals, sum_error, norms));
        Judgement judgement = {gram, factors + pass, squares + 2, squares + 1, norms, limits->condition, amplification, 0, !!job->q.data,
                               follows_a_shift || !(amplification >= 1) || lengths.high > limits->norm_ratio * fmin(lengths.low, 1)};
        if (run_in_stripes(&(Task){judge_half, &judgement, 2, 1}, halves, halves, work, &(Watch){.interval = INFINITY}, NULL) != DONE)
            return OUT_OF_MEMORY;

        follows_a_shift = !(judgement.pivot >= job->shift / 8);
        if (!follows_a_shift && !judgement.is_refused) return pass + 1;
        if (follows_a_shift && (pass + 2 >= MOST_PASSES || !cholesky_of(gram, 1 + job->shift, 1, factors + pass))) break;
    }
    return GIVEN_UP;
}

/* Writes R, and Q or the factors. */
STEP int finish_passes(const Iteration *job, const Square *squares, int passes, char *work) {
    const Square *const inverse = squares + 2, *const factors = squares + 3, *const last = factors + passes - 1;
    for (int s = 0; job->factors && s < passes; s++)
        store_triangle(s < passes - 1 ? factors + s : inverse, job->factors + s * last->n * last->n / job->reals);
    if (job->q.data && !job->factors && sweep_x(job, factors, passes - 1, NO_SUMS, inverse, work, NULL) != DONE) return OUT_OF_MEMORY;
    for (int s = passes - 2; s >= 0; s--) product_of(last, 0, factors + s, last);
    store_triangle(last, job->r);
    return passes;
}

/* All scratch is one block, which the allocator is then likely to keep for the next call. Page faults could double the time. */
static int iterate_to_the_end(const Iteration *job) {
    const ptrdiff_t n = job->source.columns, workers = MIN(job->workers, job->stripes);
    const Sweep widest = {job->source, .solve_count = job->keeps_x ? 1 : MOST_PASSES, .panel_rows = job->panel_rows};
    const size_t of_workers = workers * round_up(job->set->sweep_bytes(&widest), APART), of_squares = (3 + MOST_PASSES) * square_bytes(n);
    const size_t bytes = LINE + of_workers + of_squares + job->stripes * (2 * n + 2) * n * sizeof(double);
    char *const memory = malloc(bytes);
    if (!memory) return OUT_OF_MEMORY;
    wake_ahead(workers), prefer_huge_pages(memory, bytes);
    char *const work = memory + -(uintptr_t)memory % LINE;
    Square squares[3 + MOST_PASSES];
    place_squares(squares, 3 + MOST_PASSES, n, job->reals, work + of_workers);
    int passes = make_passes(job, squares, work, (double *)(work + of_workers + of_squares));
    if (passes > 0) passes = finish_passes(job, squares, passes, work);
    free(memory);
    return passes;
}

#undef SHARED_COLUMNS
#undef MOST_REPEATS
