// Householder QR of a matrix in one block's shared memory. The block may be a single warp.
//
// A warp owns GANG neighbouring columns, which share its reads of a reflector, and a thread every 32nd row of them.
// Each warp works out the reflector for itself.

constexpr int GANG = 4, AT_ONCE = 4 / PARTS;  // rows

// Calls visit(i, j) on each entry, with neighbouring threads on neighbouring memory.
template <class Visit> __device__ void for_each_entry(const Matrix &m, Visit visit) {
    const int length = m.row_major ? m.columns : m.rows, size = m.rows * m.columns;
    for (int e = threadIdx.x; e < size; e += blockDim.x) {
        const int slow = e / length, fast = e - slow * length;
        visit(m.row_major ? slow : fast, m.row_major ? fast : slow);
    }
}

// Reflector j is I - taus[j] v v^H, where v is heads[j] followed by column j below its diagonal, as it stood. That
// column need not change, so a step takes one barrier.
struct Reflectors {
    int rows, columns, leading;
    int slope = 0;  // if not 0, column j is zero from row slope (j + 1) on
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
        reduce_each<8, Larger>(0, columns, [&](int j, int lane) {
            REAL size = 0;
            for (int i = lane; i < rows; i += 8) size = larger(size, magnitude((*this)(i, j)));
            return size;
        }, [&](int j, int lane, double size) {
            const double scale = power_of_two((u64)__double_as_longlong(size) << 1 >> 1, 0);
            // In two steps, as the scale may be beyond single precision's range.
            const double part = scale > 0x1p100 ? 0x1p100 : scale < 0x1p-100 ? 0x1p-100 : 1;
            const REAL first = size > 0 ? part : 1, second = size > 0 ? scale / part : 1;
            for (int i = lane; i < rows; i += 8) (*this)(i, j) = times(times((*this)(i, j), first), second);
            if (!lane) scales[j] = size > 0 ? scale : 1;
        });
        __syncthreads();
    }

    struct Reflector {
        Scalar head;
        REAL tau;
    };

    // Calls visit(i, v[i], the entries in row i of the columns) for this lane's rows below j, and done() after every
    // eight at most.
    template <class Visit, class Done> __device__ void each_row(int j, Scalar *const *gang, Visit visit, Done done) const {
        const auto some_rows = [&](int first, auto &read) {  // all are read before the first is visited
            constexpr int COUNT = sizeof read / sizeof *read;
#pragma unroll
            for (int e = 0; e < COUNT * (GANG + 1); e++) read[e % COUNT][e / COUNT] = gang[e / COUNT][first + e % COUNT * 32];
#pragma unroll
            for (int k = 0; k < COUNT; k++) visit(first + 32 * k, read[k][GANG], read[k]);
        };
        Scalar several[AT_ONCE][GANG + 1], one[1][GANG + 1];
        const int stop = slope && slope * (j + 1) < rows ? slope * (j + 1) : rows;
        int start = j + 1;
#pragma unroll 1
        for (; start + 32 * AT_ONCE <= stop; start += 32 * AT_ONCE) {
            some_rows(start + lane_index(), several);
            if ((start - j - 1) / 32 % 8 == 8 - AT_ONCE) done();
        }
#pragma unroll 1
        for (int i = start + lane_index(); i < stop; i += 32) some_rows(i, one);
    }

    // To the columns after j and before `stop`. choose(the sum of squares below the diagonal, whether this is the one
    // thread to keep what it finds) gives the Reflector.
    template <class Choose> __device__ void apply(int j, int stop, Choose choose) const {
#pragma unroll 1
        for (int first = j + 1 + GANG * warp_index(); first < stop || first == j + 1; first += GANG * (blockDim.x / 32)) {
            Scalar *gang[GANG + 1], tops[GANG];  // v is the last, and stands in for columns that do not exist
#pragma unroll
            for (int c = 0; c <= GANG; c++) gang[c] = &(*this)(0, c < GANG && first + c < stop ? first + c : j);
#pragma unroll
            for (int c = 0; c < GANG; c++) tops[c] = gang[c][j];
            Scalar totals[GANG + 1] = {}, sums[GANG + 1] = {};
            each_row(j, gang, [&](int, Scalar v, const Scalar *x) {
#pragma unroll
                for (int c = 0; c <= GANG; c++) sums[c] = fused(conjugate(v), x[c], sums[c]);
            }, [&] {
#pragma unroll
                for (int e = 0; e < (GANG + 1) * PARTS; e++) carry(totals[e / PARTS].part[e % PARTS], sums[e / PARTS].part[e % PARTS]);
            });
#pragma unroll
            for (int c = 0; c <= GANG; c++) sums[c] = across<32, Add>(totals[c] + sums[c]);
            const Reflector reflector = choose(sums[GANG].part[0], first == j + 1 && lane_index() == 0);
            __syncwarp();
#pragma unroll
            for (int c = 0; c < GANG; c++) {
                sums[c] = times(fused(conjugate(reflector.head), tops[c], sums[c]), -reflector.tau);
                if (first + c < stop && lane_index() == 0) gang[c][j] = fused(reflector.head, sums[c], tops[c]);
            }
            each_row(j, gang, [&](int i, Scalar v, const Scalar *x) {
#pragma unroll
                for (int c = 0; c < GANG; c++)
                    if (first + c < stop) gang[c][i] = fused(v, sums[c], x[c]);
            }, [] {});
        }
        __syncthreads();
    }

    __device__ void reflect() const {
        // Smaller squares may have underflowed. Beside a column of size 1, such a tail is far below rounding.
        constexpr REAL NEGLIGIBLE = sizeof(REAL) == 4 ? 0x1p-80 : 0x1p-900;
        for (int j = 0; j < count(); j++)
            apply(j, columns, [&](REAL tail, bool keeps_it) {
                const Scalar top = (*this)(j, j), image = times(converted<REAL>(phase_of(top)), sqrt(tail + square(top)));
                const Scalar head = top + image;
                const bool reflects = !(tail < NEGLIGIBLE);
                const REAL tau = REAL(2 * reflects) / (tail + square(head) + REAL(!reflects));
                Scalar result;
                for (int p = 0; p < PARTS; p++) result.part[p] = reflects ? -image.part[p] : top.part[p];
                if (keeps_it) heads[j] = head, taus[j] = tau, diagonal[j] = result;
                return Reflector{head, tau};
            });
    }

    // Of the scaled matrix, for i <= j, with the rows turned to a non-negative diagonal.
    __device__ Wide r(int i, int j) const {
        const Wide turned = converted<double>(i == j ? diagonal[i] : (*this)(i, j)) * conjugate(phase_of(diagonal[i]));
        return i == j ? real_number<double>(turned.part[0]) : turned;
    }

    // Over R and the reflectors.
    __device__ void form_q() const {
        for (int j = count(); j--;) {
            const Reflector reflector = {heads[j], (REAL)taus[j]};
            apply(j, count(), [&](REAL, bool) { return reflector; });
            const Scalar weight = times(conjugate(reflector.head), -reflector.tau);
            for (int i = threadIdx.x; i < rows; i += blockDim.x) {
                const Scalar v = i < j ? Scalar{} : i == j ? reflector.head : (*this)(i, j);
                (*this)(i, j) = fused(v, weight, real_number<REAL>(i == j));
            }
            __syncthreads();
        }
    }

    __device__ Scalar q(int i, int j) const {
        return (*this)(i, j) * converted<REAL>(phase_of(diagonal[j]));
    }
};
