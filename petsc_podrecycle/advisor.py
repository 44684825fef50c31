"""Measures a solve for the policies of `auto` and of `pc_refresh auto`."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .policy import costs
from .policy.mix import Outlook
from .policy.payoff import Experience
from .policy.refresh import Refresh
from .solver.operator import BLOCK_PRODUCT, Operator
from .solver.preconditioner import Preconditioner
from .solver.stages import ThreeStageSolve
from .space.recycled import RecycledSpace
from .truncation.blend import Mix

SAME_ENERGY = 0.05  # relative change of xᴴAx below which two matrices are alike
SAME_SOLUTION = 0.5  # cos² of the energy angle above which two solutions are alike


def _digits(start: float, end: float) -> float:
    return min(16.0, max(0.0, math.log10(start / end))) if start > 0 and end > 0 else 16.0 * (start > 0)


class Advisor:
    """Lives for one solve. Its methods are collective."""

    def __init__(
        self, space: RecycledSpace, operator: Operator, preconditioner: Preconditioner, solve: ThreeStageSolve
    ) -> None:
        self._space, self._operator, self._preconditioner, self._solve = (
            space,
            operator,
            preconditioner,
            solve,
        )
        self.experience = Experience(**space.experience)
        self._is_unchanged = operator.version is not None and operator.version == space.last_matrix
        self._is_related = True

    def _costs(self) -> costs.Costs:
        operator, preconditioner = self._operator, self._preconditioner
        product, application, changed = operator.team.sum(
            operator.flops, preconditioner.flops, not self._is_unchanged
        )
        column = (
            0 if not changed else costs.BLOCK_PRODUCT if operator.matrix.getType() in BLOCK_PRODUCT else 1
        )
        return costs.Costs.from_flops(
            operator.matrix.getSize()[0], product, application, preconditioner.is_trivial, column
        )

    @property
    def _wanted_digits(self) -> float:
        solve = self._solve
        return max(1.0, _digits(solve.initial_norm, max(solve.norm, solve.convergence.target)))

    def outlook(self) -> Outlook:
        return self.experience.outlook(self._costs(), self._solve.iterations, self._wanted_digits)

    def note_payoff(self, vectors_used: int, energy: float) -> None:
        """After a converged solve, before the space learns from it. `energy` is xᴴb."""
        solve, experience = self._solve, self.experience
        if not solve.convergence.has_norm or not (solve.iterations or vectors_used):
            return
        if vectors_used:
            # A solve without iterations has not shown what one costs, and clearly paid.
            overhead = (
                float(self._costs().overhead(vectors_used, solve.iterations)) if solve.iterations else 0.0
            )
            experience.note_recycled(
                solve.iterations,
                overhead,
                self._wanted_digits,
                _digits(solve.stage2_norm, solve.norm),
                lambda: self._resembles_last(energy),
            )
        else:
            if experience.resting:
                self._is_related = self._resembles_last(energy)
            experience.note_plain(solve.iterations, self._wanted_digits, self._is_related)

    def _resembles_last(self, energy: float) -> bool:
        """Is the matrix or the solution like the last one? Costs one product."""
        last, old_energy = self._space.last_solution or (self._solve.first_residual, 0.0)
        products = (
            np.vdot(last, other) for other in (self._operator.image_of(last), self._solve.first_residual)
        )
        new_energy, overlap = map(abs, self._operator.team.sum(*products))
        if not (old_energy and new_energy and energy):
            return False
        is_same_matrix = abs(new_energy / abs(old_energy) - 1) < SAME_ENERGY
        return bool(is_same_matrix or overlap / abs(energy) * overlap / new_energy > SAME_SOLUTION)

    def note_refresh(self, refresh: Refresh, was_kept: bool) -> None:
        solve, preconditioner = self._solve, self._preconditioner
        if not solve.iterations:
            return
        if preconditioner.rebuilt:
            refresh.note_setup(
                self._operator.team.sum(preconditioner.setup_flops)[0], self._costs().iteration
            )
        refresh.note_solve(solve.iterations, solve.natural_digits, was_kept, preconditioner.rebuilt)
        if not self._is_related:
            refresh.pause = max(refresh.pause, 1)

    def remember(self, mix: Mix | None) -> None:
        if mix is not None:
            self.experience.mix = (mix.size, mix.solutions, mix.slow_modes)
        self._space.experience = dataclasses.asdict(self.experience)
        self._space.last_matrix = self._operator.version
