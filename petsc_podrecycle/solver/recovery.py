"""What stage 3 does when rounding, the space or a kept preconditioner gets in its way."""

from __future__ import annotations

import math
from typing import Protocol

from ..matrix.inspection import Symmetry
from ..policy.renewal import Progress
from .cg import Breakdown, Reason
from .iteration import Iteration
from .operator import Operator
from .preconditioner import Preconditioner
from .stopping import StoppingRule

DRIFT, LARGE_DRIFT = 1e-3, 0.1  # of pᴴr from ρ, at which r is projected again, or CG restarted
SKEW_DRIFT = 0.03  # the former, where A is only nearly symmetric and r drifts at every step
MAX_DRIFTS = 8
# Iterations without a new best residual before A's symmetry is examined. The second is for a trial of CG that
# the fallback can take over with our PC; there the residual must also halve.
PATIENCE, IMPATIENCE = 100, 15


class Upkeep(Protocol):
    """Of a preconditioner that outlives its matrix."""

    def is_overdue(self, progress: Progress, in_fallback: bool) -> bool: ...
    def renew(self, progress: Progress, in_fallback: bool) -> None: ...
    def escalate(self, progress: Progress) -> bool: ...
    def note_solve(self, progress: Progress) -> float: ...


class Recovery:
    """Removes one cause at a time, so that what is left is plain CG with a fresh preconditioner."""

    def __init__(
        self,
        iteration: Iteration,
        stopping: StoppingRule,
        operator: Operator,
        preconditioner: Preconditioner,
        upkeep: Upkeep | None,
        has_fallback: bool,
    ) -> None:
        self._iteration, self._stopping, self._operator = iteration, stopping, operator
        self._preconditioner, self._upkeep = preconditioner, upkeep
        self._drifts = 0
        self._has_fallback, self._is_trial = has_fallback, has_fallback and operator.is_nearly_symmetric
        self._patience = IMPATIENCE if self._is_trial else PATIENCE
        self._best_norm, self._examine_at = math.inf, self._patience

    def restore_orthogonality(self) -> None:
        iteration, drift = self._iteration, self._iteration.cg.drift
        if not drift > (SKEW_DRIFT if self._operator.is_nearly_symmetric else DRIFT):
            return
        self._drifts += drift > LARGE_DRIFT or not self._operator.is_nearly_symmetric
        if self._drifts > MAX_DRIFTS:
            iteration.leave_space("the residual does not stay orthogonal to it")
            iteration.restart(iteration.true_residual())
        elif drift > LARGE_DRIFT:
            iteration.restart()
        else:
            iteration.project()

    def is_overdue(self) -> bool:
        iteration = self._iteration
        return self._upkeep is not None and self._upkeep.is_overdue(
            iteration.progress, iteration.has_fallen_back
        )

    @property
    def is_late(self) -> bool:
        """Are half of the iterations spent? A stronger method then gets the other half."""
        return 2 * self._iteration.count >= self._stopping.convergence.max_iterations

    def renew_if_overdue(self) -> None:
        if self.is_overdue():
            self._renew("too slow")
            if self._preconditioner.is_exact:
                self._iteration.leave_space()
            self._iteration.restart()

    def escalate(self) -> bool:
        """The fallback makes no headway. True if it now has a stronger preconditioner."""
        if self._upkeep is None or not self._upkeep.escalate(self._iteration.progress):
            return False
        self._iteration.note_new_pc()
        self._iteration.cg.restart((), short=True)
        return True

    def _renew(self, cause: str) -> None:
        assert self._upkeep is not None
        self._iteration.notes.append(f"kept preconditioner {cause}")
        self._upkeep.renew(self._iteration.progress, self._iteration.has_fallen_back)
        self._iteration.note_new_pc()

    def watch_progress(self, norm: float) -> None:
        iteration = self._iteration
        self.renew_if_overdue()
        if not self._preconditioner.is_definite:
            raise Breakdown(Reason.DIVERGED_INDEFINITE_PC)
        if not self._stopping.convergence.has_norm:
            return
        if self._has_fallback and self.is_late and self._operator.symmetry:
            raise Breakdown(Reason.DIVERGED_NONSYMMETRIC)
        if norm < self._best_norm / (1 + self._is_trial):
            self._best_norm, self._examine_at = norm, iteration.count + self._patience
        elif iteration.count >= self._examine_at:
            self._examine_at += iteration.count
            if self._is_trial or self._is_harmed_by_asymmetry():
                raise Breakdown(Reason.DIVERGED_NONSYMMETRIC)
            if self._has_fallback and self._operator.known is not None and self.is_late:
                raise Breakdown(Reason.DIVERGED_BREAKDOWN)  # under a weak PC, CG may still be on its way

    def _is_harmed_by_asymmetry(self) -> bool:
        """Kept columns do not act while the residual stays out of the Dirichlet rows."""
        found, residual = self._operator.inspection, self._iteration.cg.residual.array
        if found.symmetry > Symmetry.FAINT:
            return True
        is_exposed = found.keeps_columns and self._operator.known is None
        return is_exposed and bool(self._operator.collectives.sum(residual[found.is_lone].any())[0])

    def after_breakdown(self, reason: int) -> int:
        """Remove one possible cause and return 0, or return the reason."""
        iteration, cg = self._iteration, self._iteration.cg
        iteration.has_broken_down |= not (cg.bases or self._preconditioner.is_kept)
        self._best_norm, self._examine_at = math.inf, iteration.count + self._patience
        if ended := self._stopping.at_breakdown():
            return ended
        if self._preconditioner.is_kept:
            self._renew("broke down")
            if reason == Reason.DIVERGED_INDEFINITE_PC:
                iteration.restart()
                return 0
        elif cg.bases:
            iteration.leave_space("breakdown")
        elif not self._operator.drop_stale_copy():
            return reason
        iteration.leave_space()
        iteration.back_to_guess()
        return 0
