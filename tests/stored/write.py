"""Writes the pickles in this folder. Each holds what one released commit returned, and is never written again.

Check the commit out beside this one, and run:

    PYTHONPATH=../release python tests/stored/write.py tests/stored/format-N-COMMIT.pickle
"""

import pickle
import sys

import numpy as np

import mrcqr

A = np.array([[3.0, 1], [4, 2], [0, 5], [0, 0]])
B = np.array([1.0, 2, 3, 4])


def results():
    found = {
        "qr": mrcqr.qr(A),
        "stack": mrcqr.qr(A[None]),
        "pivoted": mrcqr.pivoted_qr(A),
        "svd": mrcqr.svd(A),
        "estimate": mrcqr.estimate_condition(A, "cholqr"),
        "functions": [mrcqr.qr, mrcqr.lstsq, mrcqr.orthogonalize, mrcqr.randomized_svd, mrcqr.suggest_precision],
    }
    if hasattr(mrcqr, "RunningQR"):  # from format 2 on
        found["running"] = mrcqr.RunningQR(2).update(A, B)
        found["failed"] = mrcqr.qr(np.ones((4, 2)), method="cholqr", check=False)
    if hasattr(mrcqr, "LstsqResult"):  # from format 3 on
        found["fit"] = mrcqr.lstsq(A, B)
        found["step"] = mrcqr.orthogonalize(A[:, 1:], A[:, :1] / 5)
    return found


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump(results(), file, protocol=4)
