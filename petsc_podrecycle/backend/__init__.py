"""PETSc and MPI below the solver: collectives, lifetimes, threads, log events and C calls."""
