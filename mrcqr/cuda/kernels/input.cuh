// What a sweep reads.

__device__ int lane_anew() { return thread_anew() % 32; }
__device__ int warp_anew() { return thread_anew() / 32; }

// The rows [a, b] diag(scales) + perturbation - minus. The perturbation is as for add_perturbation, in the whole
// matrix, where these rows and columns start at `first_row` and `first_column`. `b` and `minus` may have no columns.
struct Input {
    Matrix a, b, minus;
    const Scalar *scales;
    const i64 *perturbation;
    i64 perturbed_entries, first_row, first_column;
    __device__ int columns() const { return a.columns + b.columns; }
};

// How many of a warp's rows from `top` on exist.
__device__ int height_of(const Matrix &m, i64 top, int most = 32) {
    return m.rows - top >= most ? most : m.rows > top ? m.rows - top : 0;
}
