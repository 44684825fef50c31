"""A fresh b − A x, and how much of it and of its gap from the recurrence is rounding."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backend.arrays import Array
from .accuracy import EPSILON
from .iteration import Iteration
from .operator import Operator
from .scaling import Scaling

ROUNDING = EPSILON / 10  # of ‖D x‖: rounding x alone leaves a larger residual
NOISE_MARGIN = 10  # a gap within this factor of the noise in A x is one that CG has too
BACKWARD_MARGIN = 100
HIDDEN_ERROR = 0.3  # of the tolerance
MOST_AVERAGED = 25  # products; their noise falls as the root of the count


class Norms(NamedTuple):
    """‖r‖ sees the rows with a large diagonal, ‖D⁻¹r‖ those with a small one."""

    plain: float
    scaled: float

    def is_like_noise(self, noise: Norms) -> bool:
        return all(own <= NOISE_MARGIN * other for own, other in zip(self, noise))


class ResidualCheck:
    """`latest` is of the last true residual. Tolerances are relative. The methods are collective."""

    def __init__(self, iteration: Iteration, operator: Operator, scaling: Scaling) -> None:
        self._iteration, self._operator, self._scaling = iteration, operator, scaling
        self.latest: Norms | None = None
        self._has_refined = False

    def norms(self, residual: Array) -> Norms:
        squares = self._operator.square(residual), self._scaling.square(residual)
        return Norms(*map(math.sqrt, self._operator.collectives.sum(*squares)))

    def note(self, true_residual: Array) -> Norms:
        self.latest = self.norms(true_residual)
        return self.latest

    def forget(self) -> None:
        self.latest = None

    def floor(self) -> float:
        """No x in floating point near the present one has a smaller residual."""
        return ROUNDING * self._scaling.magnitude(self._iteration.x.values)

    def noise(self) -> Norms:
        """Measured, so that it covers inexact products too."""
        return self.norms(self._operator.rounding_noise(self._iteration.x.values))

    def is_harmless(self, gap: Norms, tolerance: float) -> bool:
        """Rounding in the space can hide an error in the rows with a small diagonal."""
        recurred, rhs = self.norms(self._iteration.cg.residual.array), self.norms(self._iteration.x.rhs)
        return gap.scaled <= max(recurred.scaled, tolerance * rhs.scaled) / 2

    def allowed_residual(self, tolerance: float) -> float:
        """Where ‖M⁻¹r‖ decides, a bound on ‖r‖ that CG meets without being asked.

        That norm is blind to rows with a huge diagonal. CG solves those at each step; an old basis puts
        errors there, which an interior-point method multiplies by that diagonal into its dual variables.
        """
        x = self._iteration.x
        magnitude = self._scaling.magnitude(x.values) or math.inf
        return BACKWARD_MARGIN * max(tolerance, EPSILON) * (magnitude + self._operator.norm(x.rhs))

    def refine(self, gap: Array, tolerance: float) -> bool:
        """One round of iterative refinement, if the gap from the recurrence hides an error. True if begun.

        CG builds x from many steps, whose rounding errors partly cancel. A projection builds it at once, and
        leaves its error in the slow modes, where no norm of the residual shows it.
        """
        iteration = self._iteration
        if self._has_refined or not iteration.is_augmented:
            return False
        allowed = HIDDEN_ERROR * tolerance * self._operator.norm(iteration.x.values)
        error = iteration.cg.error_in_bases(gap)
        self._has_refined = error > allowed > 0
        if self._has_refined:
            iteration.refine(math.ceil(min(error / allowed, math.sqrt(MOST_AVERAGED)) ** 2))
        return self._has_refined
