"""What the diagonal D of the matrix tells: a norm in the units of x, and rows that fix their unknown."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..matrix.diagonal import diagonal_of
from .operator import Operator

WIDE = 1e8  # ratio of diagonal entries from which penalty rows are looked for
DOMINANT = 1e-7  # the rest of such a row over its diagonal


class Scaling:
    """`diagonal` has the scales D of this rank's rows, or is None if the matrix does not give them."""

    def __init__(self, operator: Operator, pmat: PETSc.Mat) -> None:
        self._operator = operator
        self._is_operators = operator.diagonal is not None
        self._found = operator.diagonal
        if self._found is None and capi.is_assembled(pmat):
            self._found = diagonal_of(pmat, operator.collectives)
        self.diagonal = self._found.scales if self._found else None

    @property
    def signature(self) -> Array | None:
        return self._found.signature if self._found else None

    def square(self, residual: Array) -> float:
        """This rank's share of ‖D⁻¹r‖²."""
        scaled = residual if self.diagonal is None else residual / self.diagonal
        return self._operator.square(scaled)

    def balanced(self, residual: Array) -> float:
        """This rank's share of ‖D^(-1/2) r‖², which no choice of the unknowns' units changes."""
        return self._operator.square(residual if self.diagonal is None else residual / np.sqrt(self.diagonal))

    def terms(self, x: Array) -> float:
        """This rank's share of ‖D x‖², the size of what cancels in A x; 0 if A does not give its diagonal."""
        return self._operator.square(self.diagonal * x) if self._is_operators else 0.0

    def energy(self, x: Array) -> float:
        """This rank's share of xᴴ D x, the size of what cancels in xᴴ A x; 0 as above."""
        return float(np.vdot(x, self.diagonal * x).real) if self._is_operators else 0.0

    def fixed_values(self, residual: Array) -> Array | None:
        """D⁻¹r in the rows whose huge diagonal is all that counts, and 0 elsewhere. None if that is 0."""
        if self._found is None or self.diagonal is None or not self._is_operators:
            return None
        least, most = self._found.extremes()
        if not most > WIDE * least:
            return None
        probe = 1 + np.random.default_rng(0).random(len(residual))
        rest: Array = abs(self._operator.image_of(probe) - self.diagonal * probe)
        is_fixed = (rest < DOMINANT * self.diagonal) & (self.diagonal > WIDE * least) & (residual != 0)
        if not self._operator.collectives.sum(is_fixed.sum())[0]:
            return None
        return np.divide(residual, self.diagonal, out=np.zeros_like(residual), where=is_fixed)
