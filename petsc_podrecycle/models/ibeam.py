"""A steel I-beam with web holes at finite strain, by load steps and Newton's method. Units: N, mm."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..sequences.system import Run
from .newton import load_steps
from .solid import Solid, lame, voxel_mesh

LENGTH, HEIGHT, WIDTH, FLANGE, WEB = 1680.0, 200.0, 120.0, 16.0, 12.0
HOLES, HOLE_RADIUS = 6, 50.0
STEEL = lame(2.1e5, 0.33)
TORQUE_STEP = 1.2e5  # 16 steps twist the beam by about 12°, near the yield stress of steel


def beam_mesh(size: float) -> tuple[Array, Array]:
    """The beam along x, with its web in the x-z plane; `size` scales the cells along each edge."""

    def axis(breaks: list[float], counts: list[int]) -> Array:
        cells = np.cumsum([0] + [max(1, round(count * size)) for count in counts])
        return np.interp(np.arange(cells[-1] + 1), cells, breaks)

    x = axis([0, LENGTH], [140])
    y = axis([-WIDTH / 2, -WEB / 2, WEB / 2, WIDTH / 2], [4, 2, 4])
    z = axis([-HEIGHT / 2, FLANGE - HEIGHT / 2, HEIGHT / 2 - FLANGE, HEIGHT / 2], [2, 12, 2])
    mid_x, mid_y, mid_z = np.meshgrid(*((a[1:] + a[:-1]) / 2 for a in (x, y, z)), indexing="ij")
    pitch = LENGTH / HOLES
    in_hole = np.hypot(mid_x % pitch - pitch / 2, mid_z) < HOLE_RADIUS
    in_web = (abs(mid_y) < WEB / 2) & ~in_hole
    return voxel_mesh(x, y, z, in_web | (abs(mid_z) > HEIGHT / 2 - FLANGE))


def unit_torque(points: Array, end: float) -> Array:
    on_face = np.isclose(points[:, 0], end)
    arms = points * [0, 1, 1] * on_face[:, None]
    return np.cross([1.0, 0, 0], arms) / np.sum(arms**2)


def twisted_beam(size: float = 1.0, count: int = 49) -> Run:
    """The paper's case: opposite torques on the ends, three corner points held against rigid motion."""
    points, cells = beam_mesh(size)
    fixed = np.zeros(points.shape, bool)
    supports = {(0, -1, -1): [0, 1, 2], (1, -1, -1): [1, 2], (0, -1, 1): [1]}
    for corner, components in supports.items():
        place = np.multiply(corner, [LENGTH, WIDTH / 2, HEIGHT / 2])
        fixed[np.linalg.norm(points - place, axis=1).argmin(), components] = True
    load_step = TORQUE_STEP * (unit_torque(points, LENGTH) - unit_torque(points, 0))
    return load_steps(Solid(points, cells, fixed, PETSc.COMM_WORLD), STEEL, load_step, 1e-5, count)
