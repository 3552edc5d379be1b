// Householder QR of a matrix in one block's shared memory. The block may be a single warp.
//
// COLUMN_LANES threads own a column, each every COLUMN_LANES-th row of it. Every warp works out a reflector for itself.

constexpr int COLUMN_LANES = 8;  // threads that share a column

// Equal matrices, `step` entries apart. Block k takes the k-th.
struct StridedBatch {
    Matrix first;
    i64 step;
    __device__ Matrix mine() const {
        Matrix matrix = first;
        matrix.address = (char *)first.address + blockIdx.x * step * first.itemsize;
        return matrix;
    }
};

// Calls visit(i, j) on each entry, with neighbouring threads on neighbouring memory.
template <class Visit> __device__ void for_each_entry(const Matrix &m, Visit visit) {
    const int length = m.row_major ? m.columns : m.rows, size = m.rows * m.columns;
    for (int e = threadIdx.x; e < size; e += blockDim.x) {
        const int slow = e / length, fast = e - slow * length;
        visit(m.row_major ? slow : fast, m.row_major ? fast : slow);
    }
}

// x^H y over start, start + STEP, ... Eight terms are added one after another, and all above that exactly.
template <int STEP> __device__ Scalar inner(const Scalar *x, const Scalar *y, int start, int stop) {
    Pair totals[PARTS] = {};
    Scalar sum;
    for (; start < stop; start += 8 * STEP) {
        sum = Scalar{};
#pragma unroll
        for (int k = 0; k < 8; k++)
            if (const int i = start + k * STEP; i < stop) sum = fused(conjugate(x[i]), y[i], sum);
        for (int p = 0; p < PARTS; p++) totals[p].add_term(sum.part[p]);
    }
    for (int p = 0; p < PARTS; p++) sum.part[p] = totals[p].high + totals[p].low;
    return sum;
}

// Reflector j is I - taus[j] v v^H, where v is heads[j] followed by column j below its diagonal, as it stood. That
// column need not change, so a step takes one barrier.
struct Reflectors {
    int rows, columns, leading;
    double *scales, *taus;
    Scalar *heads, *diagonal, *entries;

    __device__ Reflectors(void *space, int rows, int columns, int leading)
        : rows(rows), columns(columns), leading(leading), scales((double *)space), taus(scales + columns),
          heads((Scalar *)(taus + columns)), diagonal(heads + columns), entries(diagonal + columns) {}
    __device__ Scalar &operator()(int i, int j) const { return entries[j * leading + i]; }
    __device__ int count() const { return rows < columns ? rows : columns; }

    // Bring each column's largest entry near 1 by a power of two, so that no square overflows.
    __device__ void equilibrate() const {
        __syncthreads();
        reduce_each<COLUMN_LANES, Larger>(0, columns, [&](int j, int lane) {
            double size = 0;
            for (int i = lane; i < rows; i += COLUMN_LANES) size = larger(size, magnitude((*this)(i, j)));
            return size;
        }, [&](int j, int lane, double size) {
            const double scale = power_of_two((u64)__double_as_longlong(size) << 1 >> 1, 0);
            for (int i = lane; i < rows; i += COLUMN_LANES) (*this)(i, j) = converted<REAL>((*this)(i, j), scale);
            if (!lane) scales[j] = scale;
        });
        __syncthreads();
    }

    // To the columns after j and before `stop`.
    __device__ void apply(int j, Scalar head, double tau, int stop) const {
        const Scalar *const v = &(*this)(0, j);
        reduce_each<COLUMN_LANES, Add>(j + 1, stop, [&](int k, int lane) {
            const Scalar sum = inner<COLUMN_LANES>(v, &(*this)(0, k), j + 1 + lane, rows);
            return lane ? sum : fused(conjugate(head), (*this)(j, k), sum);
        }, [&](int k, int lane, Scalar sum) {
            const Scalar weight = converted<REAL>(sum, -tau);
            Scalar *const column = &(*this)(0, k);
            if (!lane) column[j] = fused(head, weight, column[j]);
            for (int i = j + 1 + lane; i < rows; i += COLUMN_LANES) column[i] = fused(v[i], weight, column[i]);
        });
        __syncthreads();
    }

    __device__ void reflect() const {
        // Smaller squares may have underflowed. Beside a column of size 1, such a tail is far below rounding.
        constexpr double NEGLIGIBLE = sizeof(REAL) == 4 ? 0x1p-80 : 0x1p-900;
        for (int j = 0; j < count(); j++) {
            const Scalar *const v = &(*this)(0, j);
            const double tail = across<32, Add>(inner<32>(v, v, j + 1 + lane_index(), rows).part[0]);
            const Wide top = converted<double>(v[j]), image = converted<double>(phase_of(v[j]), sqrt(tail + square(top)));
            const Scalar head = converted<REAL>(top + image);
            const bool reflects = !(tail < NEGLIGIBLE);
            const double tau = 2.0 * reflects / (tail + square(converted<double>(head)) + !reflects);
            Scalar result;
            for (int p = 0; p < PARTS; p++) result.part[p] = reflects ? -image.part[p] : top.part[p];
            if (threadIdx.x == 0) heads[j] = head, taus[j] = tau, diagonal[j] = result;
            apply(j, head, tau, columns);
        }
    }

    // Of the scaled matrix, for i <= j, with the rows turned to a non-negative diagonal.
    __device__ Wide r(int i, int j) const {
        const Wide turned = converted<double>(i == j ? diagonal[i] : (*this)(i, j)) * conjugate(phase_of(diagonal[i]));
        return i == j ? real_number<double>(turned.part[0]) : turned;
    }

    // Over R and the reflectors.
    __device__ void form_q() const {
        for (int j = count(); j--;) {
            apply(j, heads[j], taus[j], count());
            const Wide weight = converted<double>(conjugate(heads[j]), -taus[j]);
            for (int i = threadIdx.x; i < rows; i += blockDim.x) {
                const Wide v = i < j ? Wide{} : converted<double>(i == j ? heads[j] : (*this)(i, j));
                (*this)(i, j) = converted<REAL>(fused(v, weight, real_number<double>(i == j)));
            }
            __syncthreads();
        }
    }

    __device__ Scalar q(int i, int j) const {
        return converted<REAL>(converted<double>((*this)(i, j)) * phase_of(diagonal[j]));
    }
};
