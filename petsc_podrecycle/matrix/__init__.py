"""What is known of a Mat, its canonical nodal form, and its storage in blocks with their kernels."""
