"""What the diagonal D of the matrix tells: a norm in the units of x, and rows that fix their unknown."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from .operator import Operator

WIDE = 1e8  # ratio of diagonal entries from which penalty rows are looked for
DOMINANT = 1e-7  # the rest of such a row over its diagonal


class Scaling:
    """`diagonal` is |D| on this rank, or None on all ranks if the matrix does not give it."""

    def __init__(self, operator: Operator, pmat: PETSc.Mat) -> None:
        self._operator = operator
        entries = operator.diagonal_of(operator.matrix)
        self._is_operators = entries is not None
        if entries is None:
            entries = operator.diagonal_of(pmat)
        self.diagonal: Array | None = None if entries is None else abs(entries)
        if self.diagonal is not None and not self.diagonal.all():
            self.diagonal[self.diagonal == 0] = 1  # as PCJACOBI does

    def square(self, residual: Array) -> float:
        """This rank's share of ‖D⁻¹r‖²."""
        scaled = residual if self.diagonal is None else residual / self.diagonal
        return self._operator.square(scaled)

    def magnitude(self, x: Array) -> float:
        """‖D x‖, the size of the terms that cancel in A x; 0 if A does not give its diagonal."""
        if self.diagonal is None or not self._is_operators:
            return 0.0
        return self._operator.norm(self.diagonal * x)

    def ratios_to(self, earlier: Array | None) -> tuple[float, float]:
        """The least and the greatest entry of D / D₀."""
        if self.diagonal is None or earlier is None:
            return 1.0, 1.0
        return self._operator.collectives.extremes(self.diagonal / earlier)

    def softening_since(self, earlier: Array) -> Array:
        """D₀ / D over its geometric mean, and at least 1."""
        logs = np.log(earlier / self.diagonal)
        total, count = self._operator.collectives.sum(logs.sum(), len(logs))
        return np.asarray(np.exp(np.maximum(logs - total / count, 0)))

    def fixed_values(self, residual: Array) -> Array | None:
        """D⁻¹r in the rows whose huge diagonal is all that counts, and 0 elsewhere. None if that is 0."""
        if self.diagonal is None or not self._is_operators:
            return None
        least, most = self._operator.collectives.extremes(self.diagonal)
        if not most > WIDE * least:
            return None
        probe = 1 + np.random.default_rng(0).random(len(residual))
        rest: Array = abs(self._operator.image_of(probe) - self.diagonal * probe)
        is_fixed = (rest < DOMINANT * self.diagonal) & (self.diagonal > WIDE * least) & (residual != 0)
        if not self._operator.collectives.sum(is_fixed.sum())[0]:
            return None
        return np.divide(residual, self.diagonal, out=np.zeros_like(residual), where=is_fixed)
