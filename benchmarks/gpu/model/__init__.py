"""Times projected for a GPU from the kernels' PTX."""
