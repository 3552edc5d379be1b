// One block's estimates of the norms of small triangles.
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

__device__ Wide first_iterate(int j) {
    return real_number<double>(random_sign(0, j) * (1 + (random_bits(1, j) >> 56) / 256.0));
}

// The 2-norm of the upper trapezoid entry(i, j), by power iteration. Leaves each column's largest entry in `maxima`.
template <class Entry> __device__ double norm_of(Entry entry, int rows, int n, NormSpace space) {
    const auto height = [=](int j) { return j < rows ? j + 1 : rows; };
    Wide *from = space.from, *to = space.to;
    __syncthreads();
    reduce_each<GROUP, Larger>(0, n, [&](int j, int lane) {
        double size = 0;
#pragma unroll 4
        for (int i = lane; i < height(j); i += GROUP) size = larger(size, magnitude(entry(i, j)));
        return size;
    }, [&](int j, int lane, double size) {
        if (lane) return;
        space.maxima[j] = size;
        from[j] = first_iterate(j);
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
