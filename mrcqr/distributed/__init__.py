"""Backends whose sums cross processes: MPI and Dask."""
