"""The route of one solve, and the update of the space after it."""
