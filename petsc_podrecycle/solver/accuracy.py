"""Is x as good as the one that PETSc's CG, with its defaults, would return?

That CG stops at ‖M⁻¹r‖ ≤ rtol ‖M⁻¹b‖, which follows the error. A small ‖r‖ need not: boundary rows can
dominate ‖b‖. CG's test costs us up to two more applications of M⁻¹, so cheaper evidence is tried first.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend.arrays import Array
from .convergence import Convergence
from .iteration import Iteration
from .operator import Operator
from .scaling import Scaling

EPSILON = float(np.finfo(float).eps)
SCALED_SLACK = 2.0  # on the tolerance, for ‖D⁻¹r‖
ESTIMATE_SLACK = 0.5  # on the tolerance, for the estimated error
LEAST_CONTRACTION = 0.1  # assumed of the error; ‖r‖ can fall much faster, in its penalty rows


class Accuracy:
    """The methods are collective."""

    def __init__(
        self,
        convergence: Convergence,
        iteration: Iteration,
        operator: Operator,
        scaling: Scaling,
    ) -> None:
        self._convergence, self._iteration, self._operator = convergence, iteration, operator
        self._scaling = scaling
        self._reference: float | None = None  # ‖M⁻¹b‖
        self._had_kept_pc = iteration.has_kept_pc

    def note_first_step(self) -> None:
        """Plain CG from x = 0 has just formed M⁻¹b."""
        iteration = self._iteration
        if iteration.x.guess is None and not iteration.is_augmented:
            self._reference = iteration.cg.z_norm

    def _norms(self) -> tuple[float, float]:
        """‖M⁻¹r‖ and what CG's test holds it against. The next step reuses M⁻¹r."""
        if self._reference is None or self._had_kept_pc != self._iteration.has_kept_pc:
            self._had_kept_pc = self._iteration.has_kept_pc
            self._reference = self._operator.norm(self._iteration.preconditioned_rhs())
        self._iteration.cg.precondition()
        norm = self._iteration.cg.z_norm
        self._reference = self._reference or norm  # b = 0 with a guess
        return norm, self._reference

    def _tolerance(self, reference: float) -> float:
        return max(max(self._convergence.rtol, EPSILON) * reference, self._convergence.atol)

    def passes_test_of_cg(self, slack: float) -> bool:
        norm, reference = self._norms()
        allowed, kept_diagonal = slack * self._tolerance(reference), self._iteration.kept_diagonal
        if norm <= allowed and kept_diagonal is not None and self._scaling.diagonal is not None:
            # A fresh PC would make more of the residual in rows that have softened.
            softening = self._scaling.softening_since(kept_diagonal)
            norm = self._operator.norm(softening * self._iteration.cg.preconditioned.array)
        return norm <= allowed

    def has_passed_test_of_cg(self) -> bool:
        _, reference = self._norms()
        return self._iteration.cg.least_z_norm <= self._tolerance(reference)

    def diverges_for_cg(self) -> bool:
        norm, reference = self._norms()
        return not norm < self._convergence.divtol * reference

    def looks_accurate(self, residual: Array, slack: float, contraction: float | None = None) -> bool:
        """Does ‖D⁻¹r‖ meet the tolerance and, after a step that cut ‖r‖ by `contraction`, the error too?

        The error before the step was about α M⁻¹r.
        """
        scaling, cg, x = self._scaling, self._iteration.cg, self._iteration.x
        if scaling.diagonal is None:
            return False
        squares = scaling.square(residual), scaling.square(x.rhs), self._operator.square(x.values)
        scaled, scaled_rhs, x_norm = map(math.sqrt, self._operator.collectives.sum(*squares))
        if not scaled <= slack * SCALED_SLACK * self._tolerance(scaled_rhs):
            return False
        if contraction is None:
            return True
        error = abs(cg.alpha) * cg.z_norm * max(contraction, LEAST_CONTRACTION)
        return bool(error <= slack * ESTIMATE_SLACK * self._tolerance(x_norm))
