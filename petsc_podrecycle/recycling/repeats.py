"""Is a system the last one again, up to factors on b and on A? Told from a few sums of each."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend.arrays import Array, padded
from ..backend.collectives import Collectives

SUMS, SAME = 61, 2e-14  # for each vector; their relative change in a repeat


def _sums(values: Array) -> Array:
    whole = len(values) - len(values) % SUMS
    return values[:whole].reshape(-1, SUMS).sum(axis=0) + padded(values[None, whole:], 1, SUMS)[0]


def sketch_of(residual: Array, diagonal: Array | None, collectives: Collectives) -> Array:
    """A row for b − A · guess, and one for A. Collective."""
    matrix = np.ones(SUMS) if diagonal is None else _sums(diagonal)
    return collectives.sum_arrays(_sums(residual), matrix).reshape(2, SUMS)


def _factor(now: Array, before: Array) -> Any:
    factor = np.vdot(before, now) / np.vdot(before, before)
    return factor if np.linalg.norm(now - factor * before) < SAME * np.linalg.norm(now) else None


def solution_factor(sketch: Array, last: Array) -> complex | None:
    """By what the last solution must be multiplied, if the sketches show a repeat."""
    of_rhs, of_matrix = map(_factor, sketch, last)
    return None if of_rhs is None or of_matrix is None else of_rhs / of_matrix
