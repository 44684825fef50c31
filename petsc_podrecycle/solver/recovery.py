"""What stage 3 does when rounding, the space or a kept preconditioner gets in its way."""

from __future__ import annotations

import math

from ..matrix.inspection import Symmetry
from ..preconditioner.interface import Cause
from .cg import Breakdown, Reason
from .iteration import Iteration
from .stopping import StoppingRule

DRIFT, LARGE_DRIFT = 1e-3, 0.1  # of pᴴr from ρ, at which r is projected again, or CG restarted
SKEW_DRIFT = 0.03  # the former, where A is only nearly symmetric and r drifts at every step
MAX_DRIFTS = 8
# Iterations without a new best residual before A's symmetry is examined. The second is for a trial of CG that
# the fallback can take over with our PC; there the residual must also halve.
PATIENCE, IMPATIENCE = 100, 15


class Recovery:
    """Removes one cause at a time, so that what is left is plain CG with a fresh preconditioner."""

    def __init__(self, iteration: Iteration, stopping: StoppingRule, has_fallback: bool) -> None:
        self._iteration, self._stopping, self._preconditioner = iteration, stopping, iteration.preconditioner
        self._operator = operator = iteration.operator
        self._drifts = 0
        self.most_with_space = math.inf  # iterations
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
        return self._preconditioner.reusable.is_overdue(self._iteration.progress)

    @property
    def is_late(self) -> bool:
        """Are half of the iterations spent? A stronger method then gets the other half."""
        return 2 * self._iteration.count >= self._stopping.convergence.max_iterations

    def refresh_if_overdue(self) -> None:
        if self.is_overdue() and self._refresh(Cause.OVERDUE):
            if self._preconditioner.state.is_exact:
                self._iteration.leave_space()
            self._iteration.restart()

    def escalate(self) -> bool:
        """The fallback makes no headway. True if it now has a stronger preconditioner."""
        if not self._preconditioner.refresh(Cause.STALL, self._iteration.progress):
            return False
        self._iteration.note_new_pc()
        self._iteration.cg.restart((), short=True)
        return True

    def _refresh(self, cause: Cause) -> bool:
        """True if the preconditioner has changed. Else CG keeps what its recurrence has learned."""
        self._iteration.notes.append(f"kept preconditioner {cause.value}")
        has_changed = self._preconditioner.refresh(cause, self._iteration.progress)
        self._iteration.note_new_pc()
        return has_changed

    def watch_progress(self, norm: float) -> None:
        iteration = self._iteration
        self.refresh_if_overdue()
        if iteration.is_augmented and iteration.count > self.most_with_space:
            iteration.leave_space("the solve takes far longer than one without it did")
            self._stopping.back_to_guess()
            self._best_norm = math.inf
        if not self._preconditioner.state.is_definite:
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
        iteration.has_broken_down |= not (cg.bases or self._preconditioner.state.is_lagged)
        self._best_norm, self._examine_at = math.inf, iteration.count + self._patience
        if ended := self._stopping.at_breakdown():
            return ended
        if self._preconditioner.state.is_lagged:
            self._refresh(Cause.BREAKDOWN)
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
