// One block's estimates of the norms of small triangles, and what the accuracy check makes of them.
//
// GROUP neighbouring threads share a row or a column, so that a warp reads whole sectors in either direction.

constexpr int GROUP = 4, HALF_STEPS = 20, NORM_SPACE = 4;

// For a matrix of n columns: NORM_SPACE n Wide.
struct NormSpace {
    Wide *from, *to;
    double *maxima, *weights;
    __device__ NormSpace(Wide *space, int n)
        : from(space), to(space + n), maxima((double *)(to + n)), weights(maxima + n) {}
};

// The 2-norm of the upper trapezoid entry(i, j), by power iteration. Leaves each column's largest entry in `maxima`.
template <class Entry> __device__ double norm_of(Entry entry, int rows, int n, NormSpace space) {
    const auto height = [=](int j) { return j < rows ? j + 1 : rows; };
    Wide *from = space.from, *to = space.to;
    __syncthreads();
    reduce_each<GROUP, Larger>(0, n, [&](int j, int lane) {
        double size = 0;
#pragma unroll 1
        for (int i = lane; i < height(j); i += GROUP) size = larger(size, magnitude(entry(i, j)));
        return size;
    }, [&](int j, int lane, double size) {
        if (lane) return;
        space.maxima[j] = size;
        from[j] = real_number<double>(random_sign(0, j) * (1 + (random_bits(1, j) >> 56) / 256.0));
    });
    __syncthreads();
    // Dividing by the largest entry puts the norm between 1 and 2n, so the iterates need no rescaling.
    const double largest = over_all<Larger>(n, [&](int j) { return space.maxima[j]; }), scale = 1 / largest;
#pragma unroll 1
    for (int step = 0; step < HALF_STEPS; step++) {
        reduce_each<GROUP, Add>(0, n, [&](int k, int lane) {
            Wide sum = {};
            if (step % 2)
                for (int i = lane; i < height(k); i += GROUP)
                    sum = fused(conjugate(converted<double>(entry(i, k), scale)), from[i], sum);
            else if (k < rows)
                for (int j = k + lane; j < n; j += GROUP)
                    sum = fused(converted<double>(entry(k, j), scale), from[j], sum);
            return sum;
        }, [&](int k, int lane, Wide sum) {
            if (!lane) to[k] = sum;
        });
        __syncthreads();
        Wide *const swapped = from;
        from = to, to = swapped;
    }
    const auto squares = [=](const Wide *x) { return over_all<Add>(n, [=](int j) { return square(x[j]); }); };
    return largest * sqrt(squares(from) / squares(to));
}

// The norm of a Gram matrix's errors, from those on its band, as base/host_steps.py has it.
__device__ double sum_error_norm(const Scalar *sum_error, const double *norms, int n) {
    const auto error = [=](int j) { return sum_error[2 * j].part[0] / norms[j] / norms[j]; };
    const double worst = over_all<Larger>(n, [=](int j) { return fabs(error(j)); });
    const int place = over_all<Larger>(n, [=](int j) { return fabs(error(j)) == worst ? j : 0.0; });
    const double shared = sqrt(worst * over_all<Larger>(n, [=](int j) { return fabs(error(j)) * (j != place); }));
    const double trace = over_all<Add>(n, [=](int j) { return fmin(fmax(error(j), -shared), shared); });
    const double beside =
        over_all<Add>(n - 1, [=](int j) { return fabs(sum_error[2 * j + 1].part[0] / norms[j] / norms[j + 1]); });
    return larger(fabs(trace), larger(2 * shared, 1.5 * beside));
}

// Six blocks estimate six 2-norms. Blocks 2k and 2k + 1 take a triangle and its inverse as their `matrix`, so their
// product is a condition number: of R2 with unit columns, of R with unit columns, and of R. Four more numbers follow
// in `record`: the ratio of R2's column norms, the smallest and largest of R's column maxima, and the norm
// of `sum_error`.
template <class Entries>
__device__ void give_accuracy(Entries triangle, Entries matrix, int rows, int n, const Scalar *sum_error,
                             NormSpace space, double *record) {
    const int task = blockIdx.x;
    const bool inverted = task % 2, equilibrated = task < 4;
    const auto height = [=](int j) { return j < rows ? j + 1 : rows; };
    double *const weights = space.weights;
    reduce_each<GROUP, Larger>(0, n, [&](int j, int lane) {
        double size = 0;
#pragma unroll 1
        for (int i = lane; i < height(j); i += GROUP) size = larger(size, magnitude(triangle(i, j)));
        return size;
    }, [&](int j, int lane, double size) {
        if (!lane) space.maxima[j] = size;
    });
    __syncthreads();
    double *const norms = (double *)space.to;  // until the iteration starts
    reduce_each<GROUP, Add>(0, n, [&](int j, int lane) {
        const double scale = 1 / space.maxima[j];
        double squares = 0;
#pragma unroll 1
        for (int i = lane; i < height(j); i += GROUP) squares += square(converted<double>(triangle(i, j), scale));
        return squares;
    }, [&](int j, int lane, double squares) {
        const double norm = equilibrated ? space.maxima[j] * sqrt(squares) : 1;
        if (!lane) norms[j] = norm, weights[j] = inverted ? norm : 1 / norm;
    });
    __syncthreads();

    const auto report = [=](int word, double value) {
        if (threadIdx.x == 0) record[word] = value;
    };
    if (task == 0 && warp_index() == 0) {
        const double longest = over_all<Larger>(n, [=](int j) { return norms[j]; });
        report(6, longest * larger(1.0, over_all<Larger>(n, [=](int j) { return weights[j]; })));
        report(9, sum_error ? sum_error_norm(sum_error, norms, n) : 0);
    }
    if (task == 4 && warp_index() == 0) {
        report(7, 1 / over_all<Larger>(n, [=](int j) { return 1 / space.maxima[j]; }));
        report(8, over_all<Larger>(n, [=](int j) { return space.maxima[j]; }));
    }
    report(task, norm_of([=](int i, int j) { return converted<double>(matrix(i, j), weights[inverted ? i : j]); },
        rows, n, space));
}
