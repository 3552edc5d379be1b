"""The passes over a tall matrix, cut into stripes for the threads and panels for the cache."""
