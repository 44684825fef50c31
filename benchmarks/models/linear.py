"""Small strains on the solids of the demo."""

from __future__ import annotations

import numpy as np

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.models.elasticity import neo_hookean
from petsc_podrecycle.models.solid import Solid


def linear_stiffness(solid: Solid, lam: float, mu: float) -> Array:
    """Small-strain cell matrices: the tangent at rest."""
    return neo_hookean(solid, np.zeros_like(solid.points), lam, mu)[1]


def apply_elements(matrices: Array, elements: Array, field: Array) -> Array:
    """Each element's matrix times its share of a nodal field."""
    return np.einsum("eaibj,ebj->eai", matrices, field[elements])
