"""The user's x and b during a solve."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from .operator import HOST_VECTORS, Operator, Vector


def _entries(vector: PETSc.Vec) -> Array:
    with vector.getBuffer(readonly=True) as entries:
        return np.array(entries)


class Iterate:
    """`vec` is the user's own x or, for a nested or device vector, a copy that `publish` writes back."""

    def __init__(self, solution: PETSc.Vec, rhs: PETSc.Vec, has_guess: bool, operator: Operator) -> None:
        self._operator, self._users = operator, solution
        self.vec, self.rhs = solution, _entries(rhs)
        self.guess = _entries(solution) if has_guess else None
        if solution.getType() not in HOST_VECTORS:
            copy = operator.vector()
            copy.assign(_entries(solution))
            self.vec = copy.vec

    @property
    def values(self) -> Array:
        return _entries(self.vec)

    @property
    def increment(self) -> Array:
        """x minus the user's guess."""
        return self.values if self.guess is None else self.values - self.guess

    def true_residual(self, work: Vector) -> Array:
        self._operator.apply(self.vec, work.vec)
        return self.rhs - work.array

    def back_to_guess(self) -> None:
        with self.vec as entries:
            entries[:] = 0 if self.guess is None else self.guess

    def publish(self) -> None:
        """Make x current for monitors and convergence tests."""
        if self.vec is not self._users:
            with self._users as entries:
                entries[:] = self.values
