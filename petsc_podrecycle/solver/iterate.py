"""The user's x and b during a solve."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.vectors import Vector, copy_entries, entries_of, is_on_host
from .operator import Operator


class Iterate:
    """`vec` is the user's own x or, for a nested or device vector, a copy that `publish` writes back.

    `rhs` lacks any part of b in the null space, so that a singular system is solved by least squares.
    """

    def __init__(self, solution: PETSc.Vec, rhs: PETSc.Vec, has_guess: bool, operator: Operator) -> None:
        self._operator, self._users = operator, solution
        self.vec, self.rhs = solution, entries_of(rhs)
        self.guess = entries_of(solution) if has_guess else None
        self.unmatched = 0.0  # the norm of that part
        if (part := operator.part_in_null_space(self.rhs)) is not None:
            self.rhs -= part
            self.unmatched = operator.norm(part)
        if not is_on_host(solution):
            self.vec = operator.vector().vec
            copy_entries(solution, self.vec)

    @property
    def values(self) -> Array:
        """A view of x's entries."""
        return self.vec.getArray(readonly=True)

    @property
    def increment(self) -> Array:
        """x minus the guess."""
        return self.values.copy() if self.guess is None else self.values - self.guess

    def true_residual(self, work: Vector) -> Array:
        self._operator.apply(self.vec, work.vec)
        return self.rhs - work.array

    def drop_harmful_guess(self) -> None:
        if self.guess is not None:
            operator = self._operator
            if operator.norm(self.rhs - operator.image_of(self.guess)) > operator.norm(self.rhs):
                self.improve_guess(-self.guess)

    def improve_guess(self, increment: Array) -> None:
        self.guess = increment if self.guess is None else self.guess + increment
        self.back_to_guess()

    def back_to_guess(self) -> None:
        with self.vec as entries:
            entries[:] = 0 if self.guess is None else self.guess

    def first_loaded(self, rows: Array | None) -> int | None:
        """The global number of the first marked row on which b is not zero. Collective."""
        if rows is None:
            return None
        numbers = np.flatnonzero(rows & (self.rhs != 0)) + self._operator.matrix.getOwnershipRange()[0]
        least, _ = self._operator.collectives.extremes(1.0 * numbers)
        return int(least) if np.isfinite(least) else None

    def clear(self, rows: Array | None) -> None:
        """The unknowns of empty rows are zero. The recycled space may have left anything there."""
        if rows is not None:
            with self.vec as entries:
                entries[rows] = 0

    def publish(self) -> None:
        """Make x current for monitors and convergence tests."""
        if self.vec is not self._users:
            copy_entries(self.vec, self._users)
