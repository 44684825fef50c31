"""Element forces and tangents of a compressible neo-Hookean material."""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array
from .solid import Solid


def neo_hookean(solid: Solid, displacement: Array, lam: float, mu: float) -> tuple[Array, Array]:
    """Internal forces and tangent matrices by cell, for P = μ (F − F⁻ᵀ) + λ ln J F⁻ᵀ."""
    reference, volumes = solid.gradients, solid.volumes
    deformation = np.eye(3) + displacement[solid.cells].transpose(0, 2, 1)[:, None] @ reference
    current = reference @ np.linalg.inv(deformation)  # gradients in the deformed body
    softened = (mu - lam * np.log(np.linalg.det(deformation))) * volumes
    forces = mu * np.einsum("eq,eqai->eai", volumes, reference @ deformation.swapaxes(2, 3))
    forces -= np.einsum("eq,eqai->eai", softened, current)

    flat = current.reshape(*volumes.shape, 24)

    def outer(weights: Array) -> Array:
        return ((flat.swapaxes(1, 2) * weights[:, None]) @ flat).reshape(-1, 8, 3, 8, 3)

    # K_aibj = ∫ μ δ_ij G_a·G_b + λ g_ai g_bj + (μ − λ ln J) g_aj g_bi
    tangent = outer(lam * volumes) + outer(softened).swapaxes(2, 4)
    laplacian = np.einsum("eq,eqab->eab", mu * volumes, reference @ reference.swapaxes(2, 3))
    for i in range(3):
        tangent[:, :, i, :, i] += laplacian
    return forces, tangent
