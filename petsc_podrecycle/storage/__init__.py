"""Files: checkpoints, recordings and PETSc's binary format."""
