"""Which systems go to the fallback, and which of them without a trial of CG."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..backend.arrays import Array
from ..matrix.inspection import Symmetry
from ..solver.cg import Reason
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner
from ..solver.stopping import ITERATION_LIMIT

INDEFINITE, INDEFINITE_PC = "A is indefinite", "the preconditioner is indefinite"
UNSYMMETRIC, STALLED = "A is not symmetric", "CG has stalled or diverged"
SINGULAR = "A is singular or nearly so, and b has a part that no A x can match"
CAUSES = {
    Reason.DIVERGED_INDEFINITE_MAT: INDEFINITE,
    Reason.DIVERGED_INDEFINITE_PC: INDEFINITE_PC,
    Reason.DIVERGED_NONSYMMETRIC: UNSYMMETRIC,
    Reason.DIVERGED_DTOL: STALLED,
    Reason.DIVERGED_BREAKDOWN: STALLED,
}
LONGEST_PAUSE = 15  # solves


def cause_of_failure(reason: int, operator: Operator) -> str | None:
    """Of CG, if another method could do better. Collective."""
    is_suspect = reason in CAUSES or reason == ITERATION_LIMIT
    return UNSYMMETRIC if is_suspect and operator.symmetry else CAUSES.get(reason)


class FallbackPolicy:
    """Remembers CG's last failure. The methods are collective."""

    def __init__(self) -> None:
        self._cause: str | None = None
        self._witness: Array | None = None  # a direction of negative curvature
        self._pause = self._next_pause = 0
        self._asymmetry, self._bearable = 0.0, math.inf  # of the last matrix; at which CG is still tried

    def foreseen(self, operator: Operator, preconditioner: Preconditioner) -> str | None:
        """Why CG would fail on this system, as far as two products and its last failures can tell."""
        if not operator.is_matrix_free:
            self._asymmetry = operator.inspection.asymmetry
            bearable = Symmetry.FAINT if operator.known is None else Symmetry.SLIGHT
            if operator.symmetry > bearable or (operator.symmetry and self._asymmetry > self._bearable):
                return UNSYMMETRIC
            if operator.inspection.has_constraints:
                return UNSYMMETRIC if operator.symmetry else INDEFINITE
        if not preconditioner.state.is_definite:
            return INDEFINITE_PC
        if self._witness is not None and self._curvature(operator, self._witness) < 0:
            return INDEFINITE
        self._pause -= 1
        return self._cause if self._pause >= 0 else None

    @staticmethod
    def _curvature(operator: Operator, direction: Array) -> float:
        return float(operator.collectives.sum(np.vdot(direction, operator.image_of(direction)).real)[0])

    def note_failure(self, cause: str, directions: Sequence[Array], operator: Operator) -> None:
        """`directions` are CG's last two. Failures in a row double the solves that do without a trial."""
        self._cause, self._pause = cause, self._next_pause
        if cause == UNSYMMETRIC:
            self._bearable = self._asymmetry / 2
        self._next_pause = min(LONGEST_PAUSE, 2 * self._next_pause + 1)
        self._witness = next(
            (each.copy() for each in directions if self._curvature(operator, each) < 0), None
        )

    def note_success(self) -> None:
        self._cause, self._witness, self._pause, self._next_pause = None, None, 0, 0
