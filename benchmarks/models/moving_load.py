"""A load that rolls along the I-beam, by Newmark's implicit scheme. Units: N, mm, t, s."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle.models.ibeam import HEIGHT, LENGTH, STEEL, WIDTH, beam_mesh
from petsc_podrecycle.models.solid import Solid
from petsc_podrecycle.sequences.system import Run

from .linear import linear_stiffness

DENSITY, TIME_STEP = 7.8e-9, 1e-3
WEIGHT, FOOTPRINT, STEPS_TO_CROSS = 1e4, 60.0, 100


def moving_load(size: float = 1.0, count: int = 100, damped: bool = True) -> Run:
    """One matrix, K + M / (β Δt²), and a new right-hand side at every step.

    The damped scheme removes the frequencies that the step cannot resolve; the other, the
    trapezoidal rule, lets all of them ring.
    """
    beta, gamma = (1.0, 1.5) if damped else (0.25, 0.5)
    points, cells = beam_mesh(size)
    x, y, z = points.T
    at_ends = np.isclose(x, 0) | np.isclose(x, LENGTH)
    solid = Solid(points, cells, np.repeat(at_ends[:, None], 3, axis=1), PETSc.COMM_WORLD)
    inertia = DENSITY / (beta * TIME_STEP**2) * np.einsum("eq,eqa->ea", solid.volumes, solid.shapes)
    lumped = np.einsum("ea,ab,ij->eaibj", inertia, np.eye(8), np.eye(3))
    solid.set_matrix(linear_stiffness(solid, *STEEL) + lumped)
    nodal_inertia = solid.sum_at_nodes(solid.cells, np.repeat(inertia[..., None], 3, axis=2))

    displacement, velocity, acceleration = np.zeros((3, *points.shape))
    try:
        for step in range(count):
            along = LENGTH * ((step + 0.5) / STEPS_TO_CROSS % 1)
            patch = np.exp(-((x - along) ** 2 + (y - WIDTH / 4) ** 2) / FOOTPRINT**2)
            patch *= np.isclose(z, HEIGHT / 2)
            predicted = displacement + TIME_STEP * velocity + TIME_STEP**2 * (0.5 - beta) * acceleration
            solid.set_rhs(np.outer(patch / patch.sum(), [0, 0, -WEIGHT]) + nodal_inertia * predicted)
            yield solid.system
            displacement = solid.answer()
            new_acceleration = (displacement - predicted) / (beta * TIME_STEP**2)
            velocity = velocity + TIME_STEP * ((1 - gamma) * acceleration + gamma * new_acceleration)
            acceleration = new_acceleration
    finally:
        solid.destroy()
