"""A-orthonormal coordinates for a basis, from its Gram matrix.

It takes the place of the Cholesky factors in Algorithms 2 and 3 of Carlberg, Forstall and Tuminaro (2016).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, adjoint, dot, with_identity

DEPENDENT = 1e-12  # of the largest eigenvalue
NOISE_MARGIN = 10  # on the asymmetry, which shows the rounding in A Y; a smaller eigenvalue would magnify it
NOT_SPD = 1e-5  # asymmetry or negative curvature beyond what a finite-difference operator shows


class Whitening(NamedTuple):
    """G ≈ U diag(scales²) Uᴴ, without the directions in which the basis is dependent."""

    axes: Array
    scales: Array

    @property
    def rank(self) -> int:
        return len(self.scales)

    @property
    def factor(self) -> Array:
        """R with Rᴴ R = G: takes coefficients of the basis to orthonormal coordinates."""
        return self.scales[:, None] * adjoint(self.axes)

    @property
    def inverse_factor(self) -> Array:
        """T with Tᴴ G T = I: takes orthonormal coordinates back to coefficients."""
        return self.axes / self.scales

    def extended(self, count: int) -> Whitening:
        """With `count` more vectors that are A-orthonormal already."""
        axes = with_identity(self.axes, count)
        return Whitening(axes, np.concatenate([self.scales, np.ones(count)]))


def whiten(gram: Array) -> Whitening:
    """Rank 0 if the Gram matrix shows that A is not Hermitian positive definite."""
    nothing = Whitening(np.zeros((len(gram), 0), gram.dtype), np.zeros(0))
    if not gram.size or not np.isfinite(gram).all():
        return nothing
    asymmetry = abs(gram - adjoint(gram)).max()
    if asymmetry > NOT_SPD * abs(gram).max():
        return nothing
    try:
        values, axes = np.linalg.eigh((gram + adjoint(gram)) / 2)
    except np.linalg.LinAlgError:
        return nothing
    if values[0] < -NOT_SPD * values[-1]:
        return nothing
    independent = values > max(DEPENDENT * values[-1], NOISE_MARGIN * asymmetry)
    return Whitening(axes[:, independent], np.sqrt(values[independent]))


def orthonormalised(columns: Array, tolerance: float = 1e-11) -> Array:
    """Gram-Schmidt in order, without the columns that the earlier ones span to `tolerance`."""
    result = np.empty_like(columns, order="F")
    size = 0
    for column, length in zip(np.asfortranarray(columns).T, np.linalg.norm(columns, axis=0).tolist()):
        earlier = result[:, :size]
        for _ in range(2):
            column = column - earlier.dot(column.conj().dot(earlier).conj())
        remainder = math.sqrt(dot(column, column).real)
        if remainder > tolerance * length:
            np.divide(column, remainder, out=result[:, size])
            size += 1
    return result[:, :size]
