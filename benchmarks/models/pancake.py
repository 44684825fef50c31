"""Two bolted steel discs in penalty contact, by semi-smooth Newton. Units: N, mm, K."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.models.solid import Solid, lame, voxel_mesh
from petsc_podrecycle.sequences.system import Run

from .linear import apply_elements, linear_stiffness

RADIUS, THICKNESS = 100.0, 6.0
BOLTS, BOLT_CIRCLE, BOLT_RADIUS = 8, 70.0, 9.0
YOUNG = 2e5
STEEL = lame(YOUNG, 0.3)
EXPANSION, BOLT_COOLING = 11.7e-6, 200.0
PRESSURE = 2.0
PRELOAD_STEPS = 1
STEPS_PER_CYCLE = 5.7  # not whole, so that no system comes twice
NEWTON_TOLERANCE = 1e-4  # of the applied load
LAYERS = 6  # of nodes: three in each disc


def _mesh(size: float) -> tuple[Array, Array]:
    side = np.linspace(-1, 1, max(8, round(38 * size)) + 1)
    filled = np.ones((len(side) - 1, len(side) - 1, LAYERS - 1), bool)
    filled[:, :, LAYERS // 2 - 1] = False  # the interface
    points, cells = voxel_mesh(side, side, THICKNESS * np.array([-1, -0.5, 0, 0, 0.5, 1]), filled)
    square = points[:, :2].copy()
    points[:, :2] = RADIUS * square * np.sqrt(1 - square[:, ::-1] ** 2 / 2)  # square to disc
    return points, cells


def _in_bolt(places: Array, radius: float) -> Array:
    centres = BOLT_CIRCLE * np.exp(2j * np.pi * np.arange(BOLTS) / BOLTS)
    return abs((places[:, 0] + 1j * places[:, 1])[:, None] - centres).min(axis=1) < radius


def pancake(size: float = 1.0, count: int = 47) -> Run:
    """The bolts cool and clamp the discs; then a pressure on the top face cycles in sign."""
    points, cells = _mesh(size)
    layer = np.arange(len(points)) % LAYERS
    on_rim = np.isclose(np.hypot(points[:, 0], points[:, 1]), RADIUS)
    fixed = np.repeat((on_rim & (layer < LAYERS // 2))[:, None], 3, axis=1)
    below = np.flatnonzero(layer == LAYERS // 2 - 1)
    solid = Solid(points, cells, fixed, PETSc.COMM_WORLD, np.stack([below, below + 1], axis=1))

    spacing = 2 * RADIUS / (np.sqrt(len(below)) - 1)
    bolt_radius = max(BOLT_RADIUS, spacing)
    penalty = 0.1 * YOUNG * spacing**2 / (THICKNESS / 2)
    tied = _in_bolt(points[solid.links[:, 0]], bolt_radius)
    stiffness = linear_stiffness(solid, *STEEL)
    # An axial thermal strain ε in the bolts loads them like the displacement u_z = ε z.
    shrunk = -EXPANSION * BOLT_COOLING * points * [0, 0, 1]
    bolt_cells = _in_bolt(points[solid.cells].mean(axis=1), bolt_radius)[:, None, None]
    preload = solid.sum_at_nodes(solid.cells, bolt_cells * apply_elements(stiffness, solid.cells, shrunk))
    nodal_volumes = np.einsum("eq,eqa->ea", solid.volumes, solid.shapes)[..., None] * [0, 0, 1]
    on_top = (layer == LAYERS - 1)[:, None]
    pressure = -PRESSURE * on_top * solid.sum_at_nodes(solid.cells, nodal_volumes) / (THICKNESS / 4)

    def load(step: int) -> Array:
        phase = 2 * np.pi * max(0, step - PRELOAD_STEPS) / STEPS_PER_CYCLE
        return min(1, step / PRELOAD_STEPS) * preload + np.sin(phase) * pressure

    displacement, step = np.zeros_like(points), 1
    try:
        for _ in range(count):
            gap = np.diff(displacement[solid.links, 2])[:, 0]
            springs = penalty * np.stack([tied, tied, tied | (gap <= 0)], axis=1)
            contact = np.einsum("ab,ei,ij->eaibj", [[1, -1], [-1, 1]], springs, np.eye(3))
            internal = sum(
                solid.sum_at_nodes(elements, apply_elements(matrices, elements, displacement))
                for elements, matrices in ((solid.cells, stiffness), (solid.links, contact))
            )
            scale = solid.set_rhs(load(step))
            if solid.set_rhs(load(step) - internal) <= NEWTON_TOLERANCE * scale:
                step += 1
                solid.set_rhs(load(step) - internal)
            solid.set_matrix(stiffness, contact)
            yield solid.system
            displacement += solid.answer()
    finally:
        solid.destroy()
