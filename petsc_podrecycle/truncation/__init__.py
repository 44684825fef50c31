"""Small dense matrices in, coefficients out. All of it runs on rank 0."""
