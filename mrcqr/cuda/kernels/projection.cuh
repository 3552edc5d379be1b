// What a sweep of block Gram-Schmidt is given.

struct ProjectionJob {
    Matrix basis, x, y;             // `y` may be `x`, and has no address if there is no update
    const Scalar *update, *probes;  // c over r, and P: packed, column-major, and null for none
    Sum *shares;                    // this block's [V Y]^H Y, or with probes its Y^H [V Y] P, which is exact
};
