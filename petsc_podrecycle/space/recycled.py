"""What one solve hands to the next."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from .block import Block


class RecycledSpace:
    """The basis Y and the small matrices that describe it. Every rank holds the same small ones.

    Attributes
    ----------
    vectors, images
        Y and A Y in the first `size` columns; a running solve stores its directions behind them.
    is_direct
        Marks the columns of the stage-1 basis W.
    history
        Earlier solutions in the coordinates of Y, newest first. They give the POD weights.
    slowness
        Yᴴ M Y for the preconditioner M⁻¹, in the A-orthonormal basis nearest to Y.
    experience
        What the policy of `auto` has seen; plain numbers, so that they can be saved.
    last_solution
        The last x minus its guess, and its energy. It answers a repeated system at once.
    """

    def __init__(self) -> None:
        self.busy = False
        self.revision = 0
        self._owed_to_images: Array | None = None
        self.clear(layout=(), local_rows=0)

    def clear(self, layout: tuple[int, ...], local_rows: int) -> None:
        """Forget everything and take the ownership ranges `layout`."""
        self.layout = layout
        self.vectors, self.images = Block(local_rows), Block(local_rows)
        self.experience: dict[str, Any] = {}
        self.truncations = self.solves_since_truncation = self.last_growth = 0
        self.last_solution: tuple[Array, float] | None = None
        self.last_matrix: object = None
        empty = np.zeros((0, 0), PETSc.ScalarType)
        self.describe(np.zeros(0, bool), empty, empty)
        self.forget_images()

    def describe(self, is_direct: Array, history: Array, slowness: Array) -> None:
        """Declare the first `len(is_direct)` columns to be the basis."""
        self.is_direct, self.history, self.slowness = is_direct, history, slowness
        self.revision += 1

    @property
    def size(self) -> int:
        return len(self.is_direct)

    @property
    def basis(self) -> Array:
        return self.vectors.array[:, : self.size]

    def resize(self, capacity: int, used: int) -> None:
        self.vectors.resize(capacity, used)
        self.images.resize(capacity, min(used, self.images.capacity))

    def combine(self, coefficients: Array) -> None:
        """Y <- Y C. The images follow only if the same matrix comes back."""
        self.vectors.combine(coefficients)
        self._owed_to_images = coefficients

    def forget_images(self) -> None:
        self.imaged_matrix: object = None
        self._owed_to_images = None

    def catch_up_images(self) -> None:
        if self._owed_to_images is not None:
            self.images.combine(self._owed_to_images)
            self._owed_to_images = None
