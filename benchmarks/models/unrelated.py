"""Systems with nothing in common but their mesh."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle.models.solid import Solid, lame, voxel_mesh
from petsc_podrecycle.sequences.system import Run

from .linear import linear_stiffness


def unrelated(size: float = 1.0, count: int = 30) -> Run:
    """An elastic cube with a new log-normal stiffness in every cell and a new random load."""
    side = np.arange(max(2, round(22 * size)) + 1.0)
    points, cells = voxel_mesh(side, side, side)
    solid = Solid(points, cells, points[:, [0, 0, 0]] == 0, PETSc.COMM_WORLD)
    stiffness = linear_stiffness(solid, *lame(1.0, 0.3))
    random = np.random.default_rng(0)
    try:
        for _ in range(count):
            modulus = random.lognormal(0, 1.5, len(cells))[solid.cell_numbers]
            solid.set_matrix(modulus[:, None, None, None, None] * stiffness)
            solid.set_rhs(random.standard_normal(points.shape))
            yield solid.system
    finally:
        solid.destroy()
