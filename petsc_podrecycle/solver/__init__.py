"""Augmented PCG and the three stages built from it."""
