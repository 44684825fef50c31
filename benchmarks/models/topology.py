"""Minimum-compliance SIMP design of a 3-D cantilever, by the optimality-criteria update."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.models.solid import Solid, lame, voxel_mesh
from petsc_podrecycle.sequences.system import Run

from .linear import apply_elements, linear_stiffness

VOLUME_FRACTION, PENALISATION, VOID_STIFFNESS, MOVE_LIMIT = 0.3, 3, 1e-6, 0.2
FILTER_WIDTH = 0.8  # in cells


def _next_design(design: Array, gain: Array) -> Array:
    def update(log_multiplier: float) -> Array:
        wanted = design * np.sqrt(gain / gain.max() / np.exp(log_multiplier))
        return np.clip(np.clip(wanted, design - MOVE_LIMIT, design + MOVE_LIMIT), 1e-3, 1)

    return update(brentq(lambda trial: update(trial).mean() - VOLUME_FRACTION, -60, 20))


def topology(size: float = 1.0, count: int = 50) -> Run:
    """One system per design iteration: the same load, a new density."""
    shape = [max(2, round(cells * size)) for cells in (48, 16, 16)]
    points, cells = voxel_mesh(*(np.arange(n + 1.0) for n in shape))
    solid = Solid(points, cells, points[:, [0, 0, 0]] == 0, PETSc.COMM_WORLD)
    stiffness = linear_stiffness(solid, *lame(1.0, 0.3))
    solid.set_rhs(np.outer((points[:, 0] == shape[0]) & (points[:, 2] == 0), [0, 0, -1.0]))
    counted_here = solid.owns(solid.cells[:, 0])
    design = np.full(shape, VOLUME_FRACTION)
    try:
        for _ in range(count):
            density = gaussian_filter(design, FILTER_WIDTH)
            modulus = VOID_STIFFNESS + density.ravel()[solid.cell_numbers] ** PENALISATION
            solid.set_matrix(modulus[:, None, None, None, None] * stiffness)
            yield solid.system
            displacement = solid.answer()
            forces = apply_elements(stiffness, solid.cells, displacement)
            energy = np.zeros(len(cells))
            energy[solid.cell_numbers] = counted_here * np.sum(forces * displacement[solid.cells], (1, 2))
            energy = PETSc.COMM_WORLD.tompi4py().allreduce(energy).clip(0).reshape(shape)
            gain = gaussian_filter(density ** (PENALISATION - 1) * energy, FILTER_WIDTH)
            design = _next_design(design, gain)
    finally:
        solid.destroy()
