"""Threads, and the compiled code that they call: BLAS and our own kernels."""
