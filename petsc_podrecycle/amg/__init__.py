"""Algebraic multigrid: the levels, the steps that build them, and the cycle."""
