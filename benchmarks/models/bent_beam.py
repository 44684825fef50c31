"""The I-beam of the demo, in far larger load steps."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle.models.ibeam import LENGTH, STEEL, beam_mesh, unit_torque
from petsc_podrecycle.models.newton import load_steps
from petsc_podrecycle.models.solid import Solid
from petsc_podrecycle.sequences.system import Run

TORQUE_STEP, SHEAR_STEP = 4e5, 4e3


def bent_beam(size: float = 1.0, count: int = 49) -> Run:
    """A cantilever, twisted and bent at once by loads on its free end, with a tight Newton tolerance."""
    points, cells = beam_mesh(size)
    fixed = np.isclose(points[:, [0, 0, 0]], 0)
    tip = np.isclose(points[:, 0], LENGTH)
    shear = np.outer(tip / tip.sum(), [0, 0.2, -1])
    load_step = TORQUE_STEP * unit_torque(points, LENGTH) + SHEAR_STEP * shear
    return load_steps(Solid(points, cells, fixed, PETSc.COMM_WORLD), STEEL, load_step, 1e-8, count)
