// What follows R2, for the last sweep and the accuracy check: its inverse, R = R2 ... solves[0], and the inverse of that.
//
// Each warp of a block owns one row or column of one of the three, which it keeps in shared memory.

constexpr int AT_ONCE = 8;  // loads in flight

// The first `count` of so many evenly spaced entries, and then zeros.
template <class T> __device__ void load_terms(Wide (&terms)[AT_ONCE], const Number<T> *next, int step, int count) {
    Number<T> found[AT_ONCE];
#pragma unroll
    for (int k = 0; k < AT_ONCE; k++) found[k] = k < count ? next[k * step] : Number<T>{};
#pragma unroll
    for (int k = 0; k < AT_ONCE; k++) terms[k] = converted<double>(found[k]);
}

// Solves x T = x in place, for an upper triangle whose entry (k, j) is corner[k down + j RIGHT]. A lane owns every 32nd
// entry. The terms of each step are loaded during the step before.
template <int RIGHT, class T> __device__ void substitute_vector(Wide *x, int n, const Number<T> *corner, int down) {
#pragma unroll 1
    for (int first = 0; first < n; first += 32) {
        const int j = first + lane_index(), above = j < n ? j : 0;
        const Number<T> *const column = corner + j * RIGHT;
        Wide terms[AT_ONCE], ahead[AT_ONCE], rest = j < n ? x[j] : Wide{};
        load_terms(ahead, column, down, above);
        const double reciprocal = j < n ? 1 / (double)column[j * down].part[0] : 0;
#pragma unroll 1
        for (int start = 0; start < min(n - 1, first + 32); start += AT_ONCE) {
#pragma unroll
            for (int k = 0; k < AT_ONCE; k++) terms[k] = -ahead[k];
            const int next = start + AT_ONCE;  // in each branch, where the assembler can hide its loads
            const auto load_ahead = [&] { load_terms(ahead, column + next * down, down, above - next); };
            if (start < first) {
                load_ahead();
#pragma unroll
                for (int k = 0; k < AT_ONCE; k++) rest = fused(x[start + k], terms[k], rest);
            } else {
                load_ahead();
#pragma unroll
                for (int k = 0; k < AT_ONCE; k++) {
                    Wide solved = times(rest, reciprocal);
                    for (int p = 0; p < PARTS; p++) solved.part[p] = __shfl_sync(~0u, solved.part[p], start + k - first);
                    rest = fused(solved, terms[k], rest);
                }
            }
        }
        if (j < n) x[j] = times(rest, reciprocal);
        __syncwarp();
    }
}

// x = T x in place, for a column-major upper triangle, with zeros below its diagonal.
__device__ void multiply_vector(Wide *x, int n, const Scalar *triangle, int leading) {
#pragma unroll 1
    for (int first = 0; first < n; first += 32) {
        const int i = first + lane_index();
        Wide sum = {};
#pragma unroll 1
        for (int start = first; start < n; start += AT_ONCE) {
            Wide terms[AT_ONCE];
            load_terms(terms, triangle + start * leading + i, leading, i < n ? n - start : 0);
#pragma unroll
            for (int k = 0; k < AT_ONCE; k++) sum = fused(terms[k], x[min(start + k, n - 1)], sum);
        }
        __syncwarp();
        if (i < n) x[i] = sum;
    }
    __syncwarp();
}

// `rows` and `r2` are as `cholesky` leaves them, and the inverses are packed and column-major. With no solves, R is R2
// and its inverse is not written. Shared memory holds 3n Wide.
KERNEL(inverses)(Wide *rows, const Scalar *r2, Solves solves, Scalar *r2_inverse, Matrix r, Scalar *r_inverse) {
    const int n = r.columns, count = solves.count, lane = lane_index(), task = warp_index();
    const int first = blockIdx.x, last = n - 1 - first, length = n - first;
    Wide *const x = (Wide *)dynamic_shared + task * n;
    const auto triangle = [=](int s) { return s == count ? r2 : solves[s]; };
    const auto leading = [=](int s) { return s == count ? n : (int)solves.leading; };
    if (task == 0) {
        // A row, as W R2 = I keeps (X W) R2 close to X. It is scaled last, as the ratios of columns may overflow.
        const PaddedRows<double> factor(rows, n);
        const double diagonal = factor(first, first).part[0], reciprocal = 1 / diagonal;
        for (int k = lane; k < length; k += 32) x[k] = real_number<double>(k ? 0 : diagonal);
        substitute_vector<1>(x, length, &factor(first, first), factor.leading);
        for (int j = lane; j < n; j += 32)
            r2_inverse[j * n + first] =
                j < first ? Scalar{} : converted<REAL>(j == first ? real_number<double>(1) : x[j - first], reciprocal);
    } else if (task == 1) {
        for (int i = lane; i < length; i += 32) x[i] = converted<double>(triangle(0)[last * leading(0) + i]);
        __syncwarp();
#pragma unroll 1
        for (int s = 1; s <= count; s++) multiply_vector(x, length, triangle(s), leading(s));
        for (int i = lane; i < n; i += 32) r.set(i, last, i < length ? converted<REAL>(x[i]) : Scalar{});
    } else if (count) {
        // A column, with its entries in reverse.
        for (int k = lane; k < length; k += 32) x[k] = real_number<double>(k == 0);
#pragma unroll 1
        for (int s = count; s >= 0; s--)
            substitute_vector<-1>(x, length, triangle(s) + last * (leading(s) + 1), -leading(s));
        for (int i = lane; i < n; i += 32) r_inverse[last * n + i] = i < length ? converted<REAL>(x[last - i]) : Scalar{};
    }
}
