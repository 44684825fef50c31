"""The user's x and b during a solve, and how the solve has gone so far."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend.arrays import EPSILON, Array
from ..backend.log import Kind
from ..backend.vectors import copy_entries, entries_of, is_on_host
from ..policy.reuse import Progress
from ..preconditioner.interface import Cause
from .operator import Operator
from .preconditioner import Preconditioner
from .workspace import Workspace


@dataclass
class Course:
    """The Krylov methods write it, and the stopping rule reads it."""

    iterations: int = 0
    restarts: int = 0  # from b − A x
    steps_with_pc: int = 0  # since the PC last changed
    digits_with_pc: float = 0.0  # that those have gained
    has_own_residual: bool = False  # r has come from something other than the user's matrix
    has_penalty_rows: bool = False
    has_broken_down: bool = False  # as plain CG
    is_fallback: bool = False
    slowest: float = 1.0  # Rayleigh quotient of M⁻¹A among the directions
    known_slowest: float = 1.0  # an eigenvalue of M⁻¹A that earlier solves have shown
    longest_step: float = 0.0  # α ‖M⁻¹r‖

    def count_step(self, digits: float = 0.0) -> None:
        self.iterations, self.steps_with_pc = self.iterations + 1, self.steps_with_pc + 1
        self.digits_with_pc += digits


def digits_gained(before: float, after: float) -> float:
    """By a step between these norms. After many steps either may underflow, and then it counts as 0."""
    gain = before / after if after > 0 else 0.0
    return math.log10(gain) if gain > 0 else 0.0


class Iterate:
    """`vec` is the user's own x or, for a nested or device vector, a copy that `publish` writes back.

    `rhs` lacks any part of b in the null space, so that a singular system is solved by least squares.
    The methods are collective.
    """

    def __init__(self, operator: Operator, preconditioner: Preconditioner) -> None:
        context, self.operator, self.preconditioner = preconditioner.context, operator, preconditioner
        self.vec = self._users = context.solution
        self.rhs = entries_of(context.rhs)
        self.guess = entries_of(self.vec) if context.ksp.getInitialGuessNonzero() else None
        self.unmatched = 0.0  # the norm of that part
        if (part := operator.part_in_null_space(self.rhs)) is not None:
            self.rhs -= part
            self.unmatched = operator.norm(part)
        if not is_on_host(self.vec):
            self.vec = operator.vector().vec
            copy_entries(self._users, self.vec)
        self.work = Workspace(operator, preconditioner.apply, self.vec)
        self.course = Course(has_own_residual=operator.has_fast_copy)
        self.first_residual = self.rhs if self.guess is None else self._residual()
        self.work.start(self.first_residual)
        self._rhs_norms: dict[int, float] = {}  # ‖M⁻¹b‖, by the generation of M
        self._attempt = 0, time.perf_counter()  # the iterations and the clock when it began

    @property
    def values(self) -> Array:
        """A view of x's entries."""
        return self.vec.getArray(readonly=True)

    @property
    def increment(self) -> Array:
        """x minus the guess."""
        return self.values.copy() if self.guess is None else self.values - self.guess

    @property
    def progress(self) -> Progress:
        course = self.course
        steps, is_augmented = max(0, course.steps_with_pc - 1), bool(self.work.bases)
        return Progress(steps, course.digits_with_pc, is_augmented, course.is_fallback)

    def _residual(self) -> Array:
        return self.rhs - self.operator.image_of_vec(self.vec)

    def true_residual(self) -> Array:
        """b − A x by the user's matrix, as it will be after `finish`."""
        residual = self._residual()
        if self.operator.transposed and self.operator.dirichlet_rows is not None:
            residual[self.operator.dirichlet_rows] = 0
        return residual

    def move_to(self, values: Array) -> None:
        with self.vec as entries:
            entries[:] = values
        self.work.start(self.true_residual())

    def back_to_guess(self) -> None:
        with self.vec as entries:
            entries[:] = 0 if self.guess is None else self.guess
        self.work.start(self.first_residual)

    def abandon(self, attempt: str) -> None:
        """Tell the summary what that has cost. The next attempt begins here."""
        (iterations, start), self._attempt = self._attempt, (self.course.iterations, time.perf_counter())
        self.preconditioner.context.log.abandon(
            attempt, self._attempt[0] - iterations, self._attempt[1] - start
        )

    def publish(self) -> None:
        """Make x current for monitors and convergence tests."""
        if self.vec is not self._users:
            copy_entries(self.vec, self._users)

    def finish(self) -> None:
        """In Aᵀ the unknowns of kept columns follow from the others. Those of empty rows are zero."""
        values = self._dirichlet_values(self._residual) if self.operator.transposed else None
        with self.vec as entries:
            if values is not None:
                entries += values
            if (empty := self.operator.empty_rows) is not None:
                entries[empty] = 0
        self.publish()

    def preconditioned(self, values: Array) -> Array:
        return self.operator.image_of(values, self.preconditioner.apply)

    def refresh_pc(self, cause: Cause) -> bool:
        """True if the preconditioner has changed, so that the Krylov method must restart."""
        log = self.preconditioner.context.log
        if cause is not Cause.STALL:
            log.note(f"kept preconditioner {cause.value}")
        method, spent = "".join(log.of(Kind.METHOD)), time.perf_counter() - self._attempt[1]
        has_changed = self.preconditioner.refresh(cause, self.progress)
        if method not in log.of(Kind.METHOD):  # x stays, but the next method would have been quicker alone
            log.abandon(f"a solve with {method}", self.course.iterations - self._attempt[0], spent)
            self._attempt = self.course.iterations, time.perf_counter()
        if has_changed or cause is not Cause.STALL:
            self.course.steps_with_pc, self.course.digits_with_pc = 0, 0.0
        self.work.has_z &= not has_changed
        return has_changed

    def note_first_application(self) -> None:
        """If r is still b, then z tells ‖M⁻¹b‖ for nothing."""
        if not self.course.iterations and self.guess is None and not self.work.bases:
            self._rhs_norms[self.preconditioner.generation] = self.work.z_norm

    def preconditioned_rhs_norm(self) -> float:
        """For b of the symmetric problem, which is the one that M stands for."""
        if (generation := self.preconditioner.generation) not in self._rhs_norms:
            rhs = self.rhs
            if (values := self._dirichlet_values(lambda: rhs)) is not None:
                rhs = np.where(values != 0, rhs, rhs - self.operator.image_of(values))
            self._rhs_norms[generation] = self.operator.norm(self.preconditioned(rhs))
        return self._rhs_norms[generation]

    # Rows that are solved ahead of the iteration.

    def _dirichlet_values(self, rhs: Callable[[], Array]) -> Array | None:
        """What solves the Dirichlet rows, and 0 elsewhere. None unless A keeps their columns."""
        rows, diagonal = self.operator.dirichlet_rows, self.operator.diagonal
        return None if rows is None or diagonal is None else rows * rhs() / np.where(rows, diagonal.values, 1)

    def solve_dirichlet_rows(self) -> None:
        """What is left is symmetric, although the matrix keeps their columns."""
        values = self._dirichlet_values(lambda: self.first_residual)
        if values is not None and self.operator.collectives.sum(values.any())[0]:
            self._improve_guess(values)

    def solve_penalty_rows(self, values: Array | None) -> None:
        """Their energy would drown all else in the space."""
        if values is not None:
            self.course.has_penalty_rows = True
            self._improve_guess(values)

    def _improve_guess(self, values: Array) -> None:
        self.guess = values if self.guess is None else self.guess + values
        self.back_to_guess()
        self.first_residual = residual = self.true_residual()
        residual[(values != 0) & (abs(residual) <= 4 * EPSILON * abs(self.rhs))] = 0
        self.work.start(residual)

    def first_loaded_empty_row(self) -> int | None:
        if (rows := self.operator.empty_rows) is None:
            return None
        numbers = np.flatnonzero(rows & (self.rhs != 0)) + self.operator.matrix.getOwnershipRange()[0]
        least, _ = self.operator.collectives.extremes(1.0 * numbers)
        return int(least) if np.isfinite(least) else None
