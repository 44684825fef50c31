"""Is a system the last one again, up to factors on b and on A?"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..backend.arrays import Array, padded
from ..backend.collectives import Collectives
from ..backend.likeness import Drift
from ..space.recycled import LastSolve

SUMS = 61  # that stand for a vector
SAME_RHS, SAME_MATRIX = 2e-14, 1e-13  # relative changes that rounding makes in the sums, and in log d


def sketch_of(residual: Array, collectives: Collectives) -> Array:
    """Collective."""
    whole = len(residual) - len(residual) % SUMS
    sums = residual[:whole].reshape(-1, SUMS).sum(axis=0) + padded(residual[None, whole:], 1, SUMS)[0]
    return collectives.sum_arrays(sums)


def solution_factor(
    sketch: Array, signature: Array | None, last: LastSolve, collectives: Collectives
) -> complex | None:
    """By what the last solution must be multiplied, if this looks like a repeat. Collective."""
    factor: Any = np.vdot(last.sketch, sketch) / np.vdot(last.sketch, last.sketch)
    if not np.linalg.norm(sketch - factor * last.sketch) < SAME_RHS * np.linalg.norm(sketch):
        return None
    if signature is None or last.signature is None:
        return factor
    drift = Drift(signature, last.signature, collectives)
    if not drift.spread < SAME_MATRIX:
        return None
    return factor * math.exp(-drift.extremes[0])
