"""The CPU backend: SciPy's BLAS over cache-sized row panels, one thread for each core."""
