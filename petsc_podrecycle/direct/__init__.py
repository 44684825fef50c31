"""One sparse direct solver on a communicator, for the kept factor and the coarsest level."""
