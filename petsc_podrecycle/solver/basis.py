"""A basis that CG projects against."""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array, adjoint
from ..space.block import Block
from ..truncation.whitening import Whitening


class ConjugateBasis:
    """A run of columns B of two blocks, holding B and A B, with the inverse of Bᴴ A B.

    `whitening` describes the columns it starts with; the ones appended later are A-orthonormal.
    """

    def __init__(self, vectors: Block, images: Block, start: int, whitening: Whitening | None = None) -> None:
        self._vectors, self._images, self.start = vectors, images, start
        self._inverse_factor = np.zeros((0, 0)) if whitening is None else whitening.inverse_factor
        self.size = len(self._inverse_factor)

    @property
    def vectors(self) -> Array:
        return self._vectors.array[:, self.start : self.start + self.size]

    @property
    def images(self) -> Array:
        return self._images.array[:, self.start : self.start + self.size]

    @property
    def is_full(self) -> bool:
        return self.start + self.size >= self._vectors.capacity

    def solve(self, rhs: Array) -> Array:
        """(Bᴴ A B)⁺ rhs."""
        factor = self._inverse_factor
        if not len(factor):
            return rhs
        return np.concatenate([factor @ (adjoint(factor) @ rhs[: len(factor)]), rhs[len(factor) :]])

    def append(self, direction: Array, image: Array, gamma: float) -> None:
        """Add p / √γ, where γ = pᴴ A p."""
        column, scale = self.start + self.size, 1 / np.sqrt(gamma)
        np.multiply(direction, scale, out=self._vectors.array[:, column])
        np.multiply(image, scale, out=self._images.array[:, column])
        self.size += 1

    def reserve(self, count: int) -> None:
        """Make room for so many more columns."""
        for block in (self._vectors, self._images):
            block.reserve(self.start + self.size + count)

    def combine(self, coefficients: Array) -> None:
        """B <- B C for orthonormal C, on a basis that was all appended."""
        self._vectors.combine(coefficients, self.start)
        self._images.combine(coefficients, self.start)
        self.size = coefficients.shape[1]
