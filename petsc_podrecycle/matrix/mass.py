"""How far a mass dominates a matrix: the least of its rows' sums over their diagonal entries."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.vectors import image_under

LEAST_MASS = 0.05  # with less in any row, smooth errors need a coarse level
SAMPLE = 8  # rows on each rank; one with less spares the product that looks at all


def least_mass(matrix: PETSc.Mat, scales: Array, is_free: Array, collectives: Collectives) -> float:
    """Over the rows that `is_free` marks, or 0 if it is clearly below LEAST_MASS. Collective."""
    first, has_sample = matrix.getOwnershipRange()[0], len(scales) and "sbaij" not in matrix.getType()
    sample = np.random.default_rng(0).integers(len(scales), size=SAMPLE) if has_sample else ()
    masses = (matrix.getRow(first + row)[1].sum() / scales[row] for row in sample if is_free[row])
    if collectives.sum(any(mass <= LEAST_MASS for mass in masses))[0]:
        return 0.0
    return collectives.extremes((image_under(matrix, np.ones(len(scales))) / scales)[is_free])[0]
