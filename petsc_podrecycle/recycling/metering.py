"""Measures a solve for the policies of `auto` and of `pc_refresh auto`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..policy.cost_model import SPACE, Costs
from ..policy.mix import Forecast
from ..policy.payoff import Payoff
from ..solver.iterate import Iterate
from ..solver.stopping import Stopping
from ..space.recycled import RecycledSpace

SAME_ENERGY = 0.05  # relative change of xᴴAx below which two matrices are alike
SAME_SOLUTION = 0.5  # cos² of the energy angle above which two solutions are alike
MUCH_SLOWER = 1.25
# On a matrix that has grown far harder, rounding in the projections can keep CG from converging. So a solve
# leaves the space after so many times the iterations of a plain one: test_a_mass_is_removed_…
FAR_SLOWER, LEAST_PATIENCE = 3, 200


def _digits(start: float, end: float) -> float:
    return min(16.0, max(0.0, math.log10(start / end))) if start > 0 and end > 0 else 16.0 * (start > 0)


class SolveMeter:
    """Lives for one solve. Its methods are collective."""

    def __init__(self, space: RecycledSpace, payoff: Payoff, x: Iterate, stopping: Stopping) -> None:
        self._space, self._payoff, self._x, self._stopping = space, payoff, x, stopping
        self._operator, self._preconditioner = x.operator, x.preconditioner
        self._is_unchanged = (
            self._operator.version is not None and self._operator.version == space.last_matrix
        )
        self._prices = self._preconditioner.state.prices
        self._final_flops: Callable[[], list[float]] | None = None

    def _later_flops(self) -> Callable[[], list[float]]:
        is_changed = not (self._is_unchanged or self._operator.was_found_unchanged)
        return self._operator.collectives.later(self._operator.flops, self._preconditioner.flops, is_changed)

    def note_end(self) -> None:
        """The flops are final, and can ride with the next reduction."""
        self._final_flops = self._later_flops()

    def _costs(self) -> Costs:
        operator, preconditioner = self._operator, self._preconditioner
        product, application, changed = (self._final_flops or self._later_flops())()
        column = SPACE.block_product if operator.has_block_product else 1
        if self._prices is not None:
            application = self._prices.cycle
            if operator.has_fast_copy:
                product, column = self._prices.product, self._prices.column
        column = column if changed else 0
        return Costs.from_flops(
            operator.matrix.getSize()[0],
            product,
            application,
            preconditioner.kind in ("none", "jacobi"),
            column,
            operator.is_matrix_free,
        )

    @property
    def _wanted_digits(self) -> float:
        stopping = self._stopping
        return max(1.0, _digits(stopping.initial_norm, max(stopping.norm, stopping.test.target)))

    @property
    def most_with_space(self) -> float:
        """It also ends in time for a plain solve, where `max_it` leaves room for one."""
        test = self._stopping.test
        digits = max(1.0, _digits(self._stopping.initial_norm, test.target))
        plain = self._payoff.plain_cost_per_digit * digits or math.inf
        spare = max(test.max_iterations - MUCH_SLOWER * plain, (test.max_iterations - plain) / 2)
        return max(LEAST_PATIENCE, min(FAR_SLOWER * plain, spare if spare > LEAST_PATIENCE else math.inf))

    def was_slower_than_cg(self, lost: float) -> bool:
        expected = self._payoff.plain_cost_per_digit * self._wanted_digits
        return self._x.course.iterations - lost > MUCH_SLOWER * expected > 0

    def forecast(self) -> Forecast:
        return self._payoff.forecast(self._costs(), self._x.course.iterations, self._wanted_digits)

    def note_payoff(self, vectors_used: int, energy: float, lost: float) -> None:
        """After a converged solve. `energy` is xᴴb; `lost` iterations were a stale PC's fault."""
        iterations, stopping, payoff = round(self._x.course.iterations - lost), self._stopping, self._payoff
        if not stopping.test.has_norm or not (iterations or vectors_used):
            return
        if vectors_used:
            # A solve without iterations has not shown what one costs, and clearly paid.
            overhead = float(self._costs().overhead(vectors_used, iterations)) if iterations else 0.0
            payoff.note_recycled(
                iterations,
                overhead,
                self._wanted_digits,
                _digits(stopping.stage2_norm, stopping.norm),
                lambda: self._resembles_last(energy),
            )
        else:
            is_related = not payoff.resting or self._resembles_last(energy)
            payoff.note_plain(iterations, self._wanted_digits, is_related)

    def _resembles_last(self, energy: float) -> bool:
        """Is the matrix or the solution like the last one? Costs one product."""
        if self._space.last_solve is None:
            return False
        last, old_energy = self._space.last_solve.increment, self._space.last_solve.energy
        image = self._operator.image_of(last, self._operator.apply_in_iteration)
        products = (np.vdot(last, other) for other in (image, self._x.first_residual))
        new_energy, overlap = map(abs, self._operator.collectives.sum(*products))
        if not (old_energy and new_energy and energy):
            return False
        is_same_matrix = abs(new_energy / abs(old_energy) - 1) < SAME_ENERGY
        return bool(is_same_matrix or overlap / abs(energy) * overlap / new_energy > SAME_SOLUTION)

    def iteration_cost(self) -> float:
        return self._costs().iteration

    def contraction(self) -> float:
        """Of the norm in one iteration."""
        return float(
            10 ** (-_digits(self._stopping.stage2_norm, self._stopping.norm) / self._x.course.iterations)
        )
