"""Races on the CPU, against SciPy, MKL, the frameworks, Dask and pandas."""
