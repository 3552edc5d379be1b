// The matrices of a stack.

// As in steps/stack.py. The last axis comes first, and the one without a length takes whatever is left.
struct Axes {
    i64 lengths[3], steps[4];
    __device__ i64 offset(unsigned member) const {
        i64 total = 0;
#pragma unroll
        for (int axis = 0; axis < 3; axis++) {
            if (!lengths[axis]) return total + member * steps[axis];
            total += member % (unsigned)lengths[axis] * steps[axis], member /= (unsigned)lengths[axis];
        }
        return total + member * steps[3];
    }
};

struct Stack {
    Matrix first;
    Axes axes, of_weights;
    __device__ Matrix operator[](unsigned member) const {
        Matrix matrix = first;
        matrix.address = (char *)first.address + axes.offset(member) * first.itemsize;
        if (first.weights) matrix.weights += of_weights.offset(member);
        return matrix;
    }
};

// An entry of R that has overflowed becomes NaN.
__device__ Scalar unless_infinite(Scalar x) {
    for (int p = 0; p < PARTS; p++) x.part[p] = fused(x.part[p], (REAL)0, x.part[p]);
    return x;
}
