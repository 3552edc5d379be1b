"""What `mrcqr.linalg`, `mrcqr.scipy`, `mrcqr.torch` and `mrcqr.jax` are made of."""
