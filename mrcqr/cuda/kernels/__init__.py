"""Our own CUDA sources, a .cu file for each job, and how they are built. ../steps launches them."""
