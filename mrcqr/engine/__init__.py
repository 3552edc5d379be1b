"""What stands behind a plan and the solvers: a backend, a method, and the loop over a stack."""
