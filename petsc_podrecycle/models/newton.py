"""Load steps on a neo-Hookean solid, each solved by Newton's method."""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array
from ..sequences.system import Run
from .elasticity import neo_hookean
from .solid import Solid


def load_steps(
    solid: Solid, material: tuple[float, float], load_step: Array, tolerance: float, count: int
) -> Run:
    """A load step ends when the residual is below `tolerance` times the applied load."""
    displacement = np.zeros_like(solid.points)
    load = load_step
    try:
        for _ in range(count):
            forces, tangent = neo_hookean(solid, displacement, *material)
            internal = solid.sum_at_nodes(solid.cells, forces)
            if solid.set_rhs(load - internal) <= tolerance * np.linalg.norm(load):
                load = load + load_step
                solid.set_rhs(load - internal)
            solid.set_matrix(tangent)
            yield solid.system
            displacement += solid.answer()
    finally:
        solid.destroy()
