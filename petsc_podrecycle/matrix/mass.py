"""How far a mass dominates a matrix: the least of its rows' sums over their diagonal entries."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.vectors import image_under

LEAST_MASS = 0.05  # with less in any row, smooth errors need a coarse level
SAMPLE = np.random.default_rng(0).random(8).tolist()  # places among a rank's rows


def has_light_row(matrix: PETSc.Mat, scales: Array, is_free: Array) -> bool:
    """Is the mass of a row below LEAST_MASS, in a sample of this rank's rows that `is_free` marks?"""
    if not len(scales) or "sbaij" in matrix.getType():
        return False
    first, sample = matrix.getOwnershipRange()[0], (int(len(scales) * share) for share in SAMPLE)
    return any(matrix.getRow(first + i)[1].sum().real <= LEAST_MASS * scales[i] for i in sample if is_free[i])


def least_mass(matrix: PETSc.Mat, scales: Array, is_free: Array, collectives: Collectives) -> float:
    """Over the rows that `is_free` marks. Collective."""
    return collectives.extremes((image_under(matrix, np.ones(len(scales))) / scales)[is_free])[0]
