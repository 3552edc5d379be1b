"""The CPU backend: sweeps over cache-sized panels of rows, by our compiled code or else by SciPy's BLAS."""
