/* A sweep, cut into stripes of rows for the team.
 *
 * Each worker has its own run of stripes, the same in every sweep of a matrix, so their memory stays near it. One that
 * has finished takes stripes from the far end of another's run.
 *
 * The stripes' sums are the leaves of a binary tree. Of two siblings, whichever is ready last is added to the other by
 * its own worker, who goes on upwards. So the adding is parallel, and its order depends on the stripes' number alone.
 */

#define MOST_STRIPES 65536

typedef struct {
    /* Returns 0 to end the whole sweep. */
    int (*run)(const void *job, const Stripe *);
    const void *job;
    ptrdiff_t rows, unit; /* stripes start at multiples of the second */
    size_t work_bytes;
    /* The sums are so many high parts, as many low ones, so many plain sums, and so many maxima. */
    ptrdiff_t exact, plain, maxima;
    ptrdiff_t order; /* if not 0, the exact sums are a square of this order, with zeros below the diagonal */
    double *room;    /* if not null, the stripes' sums lie here, the total first, and each is cleared by its own worker */
} Task;

/* The caller looks up from its work at intervals. If that returns 0, the sweep ends. */
typedef struct {
    int (*look)(void *context, ptrdiff_t rows_done);
    void *context;
    double interval;
} Watch;

enum Outcome { DONE, ENDED, NO_MEMORY };

typedef struct {
    _Alignas(APART) _Atomic uint64_t span; /* the next stripe, and in the high half the end */
} Run;

typedef struct {
    const Task *task;
    const Watch *watch;
    ptrdiff_t count;
    int workers;
    char *work;
    double *total;
    double *_Atomic *waiting; /* at the first stripe of each right sibling: the sums of the one that was ready first */
    atomic_int outcome, finished;
    Run runs[MOST_WORKERS];
} Stripes;

static ptrdiff_t sums_length(const Task *task) { return 2 * task->exact + task->plain + task->maxima; }

AT_LEAST static void merge(const Task *task, double *restrict into, const double *restrict from) {
    const ptrdiff_t exact = task->exact, plain_end = 2 * exact + task->plain;
    for (ptrdiff_t i = 0, width = task->order ? task->order : exact; i * width < exact; i++)
        for (ptrdiff_t k = i * width + i; k < (i + 1) * width; k++) add_exactly(into + k, into + exact + k, from[k], from[exact + k]);
    for (ptrdiff_t k = 2 * exact; k < plain_end; k++) into[k] += from[k];
    for (ptrdiff_t k = plain_end; k < sums_length(task); k++) into[k] = larger(into[k], from[k]);
}

static void release(const Stripes *all, double *sums) {
    if (!all->task->room && sums != all->total) free(sums);
}

/* Takes ownership of the sums. All end in those of the first stripe, which are the total. */
static void climb(Stripes *all, ptrdiff_t stripe, double *sums) {
    for (ptrdiff_t width = 1; width < all->count; width *= 2) {
        const ptrdiff_t right = stripe / width * width | width;
        if (right >= all->count) continue;
        double *const sibling = atomic_exchange(&all->waiting[right], sums);
        if (!sibling) return;
        atomic_store(&all->waiting[right], NULL);
        double *const of_right = stripe & width ? sums : sibling;
        sums = stripe & width ? sibling : sums;
        merge(all->task, sums, of_right);
        release(all, of_right);
    }
}

/* -1 if the run is used up. */
static ptrdiff_t claim(Run *run, int is_own) {
    for (uint64_t seen = atomic_load(&run->span); (uint32_t)seen < seen >> 32;)
        if (atomic_compare_exchange_weak(&run->span, &seen, is_own ? seen + 1 : seen - (1ull << 32)))
            return is_own ? (uint32_t)seen : (seen >> 32) - 1;
    return -1;
}

static ptrdiff_t start_of(const Stripes *all, ptrdiff_t stripe) {
    const Task *task = all->task;
    return MIN((task->rows + task->unit - 1) / task->unit * stripe / all->count * task->unit, task->rows);
}

static enum Outcome run_stripe(Stripes *all, ptrdiff_t index, char *work, int is_first) {
    const Task *task = all->task;
    const ptrdiff_t length = sums_length(task);
    double *sums = all->total;
    if (task->room) sums = memset(task->room + index * length, 0, length * sizeof(double));
    else if (index && length) sums = calloc(length, sizeof(double));
    if (length && !sums) return NO_MEMORY;
    const int goes_on = task->run(task->job, &(Stripe){start_of(all, index), start_of(all, index + 1), work, is_first, sums});
    if (length) climb(all, index, sums);
    atomic_fetch_add(&all->finished, 1);
    return goes_on ? DONE : ENDED;
}

static void work_off(void *stripes, int worker) {
    Stripes *const all = stripes;
    char *const work = all->work + worker * round_up(all->task->work_bytes, APART);
    double looked = all->count > 1 ? seconds() : 0;
    for (int other = 0, is_first = 1; other < all->workers && atomic_load(&all->outcome) == DONE;) {
        const ptrdiff_t index = claim(&all->runs[(worker + other) % all->workers], !other);
        if (index < 0) {
            other++;
            continue;
        }
        enum Outcome outcome = run_stripe(all, index, work, is_first);
        const int finished = atomic_load(&all->finished);
        if (!worker && outcome == DONE && finished < all->count && seconds() >= looked + all->watch->interval) {
            outcome = all->watch->look(all->watch->context, start_of(all, finished)) ? DONE : ENDED;
            looked = seconds();
        }
        if (outcome != DONE) atomic_store(&all->outcome, outcome);
        is_first = 0;
    }
}

static ptrdiff_t stripes_for(const Task *task, ptrdiff_t wanted) {
    return MAX(MIN(MIN(wanted, MOST_STRIPES), (task->rows + task->unit - 1) / task->unit), 1);
}

/* total += the stripes' sums. `work` has room for each worker's. */
static enum Outcome run_in_stripes(const Task *task, ptrdiff_t count, ptrdiff_t workers, char *work, const Watch *watch, double *total) {
    Stripes all; /* most of its runs stay unused, so it is not cleared */
    all.task = task, all.watch = watch, all.count = count, all.work = work, all.total = total;
    if (!(all.waiting = calloc(count, sizeof *all.waiting))) return NO_MEMORY;
    atomic_init(&all.outcome, DONE), atomic_init(&all.finished, 0);
    all.workers = recruit(workers);
    for (uint64_t w = 0; w < (uint64_t)all.workers; w++)
        atomic_init(&all.runs[w].span, count * w / all.workers | count * (w + 1) / all.workers << 32);
    offer(all.workers, work_off, &all);
    work_off(&all, 0);
    dismiss(all.workers);
    for (ptrdiff_t k = 0; k < count; k++) release(&all, atomic_load(&all.waiting[k]));
    free((void *)all.waiting);
    /* Stripes are also left undone in a child that a signal's handler has forked. */
    const enum Outcome outcome = atomic_load(&all.outcome);
    return outcome == DONE && atomic_load(&all.finished) < count ? ENDED : outcome;
}
