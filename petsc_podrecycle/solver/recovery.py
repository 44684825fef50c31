"""What stage 3 does when rounding, the space or a kept preconditioner gets in its way."""

from __future__ import annotations

import math

from ..policy.refresh import RefreshPolicy
from .cg import Breakdown, Reason
from .iteration import Iteration
from .operator import Operator
from .preconditioner import Preconditioner
from .stopping import StoppingRule

DRIFT, LARGE_DRIFT = 1e-3, 0.1  # of pᴴr from ρ, at which r is projected again, or CG restarted
MAX_DRIFTS = 8
PATIENCE = 100  # iterations without a new best residual before A's symmetry is examined
ASYMMETRIC = 1e-3


class Recovery:
    """Removes one cause at a time, so that what is left is plain CG with a fresh preconditioner."""

    def __init__(
        self,
        iteration: Iteration,
        stopping: StoppingRule,
        operator: Operator,
        preconditioner: Preconditioner,
        refresh: RefreshPolicy | None,
    ) -> None:
        self._iteration, self._stopping, self._operator = iteration, stopping, operator
        self._preconditioner, self._refresh = preconditioner, refresh
        self._drifts = 0
        self._best_norm, self._examine_at = math.inf, PATIENCE

    def restore_orthogonality(self) -> None:
        iteration, drift = self._iteration, self._iteration.cg.drift
        if not drift > DRIFT:
            return
        self._drifts += 1
        if self._drifts > MAX_DRIFTS:
            iteration.leave_space("the residual does not stay orthogonal to it")
            iteration.restart(iteration.true_residual())
        elif drift > LARGE_DRIFT:
            iteration.restart()
        else:
            iteration.project()

    def watch_progress(self, norm: float) -> None:
        iteration = self._iteration
        refresh = self._refresh if self._preconditioner.is_kept else None
        if refresh and refresh.is_overdue(iteration.count, iteration.natural_digits):
            iteration.notes.append("kept preconditioner too slow")
            self._preconditioner.rebuild()
            iteration.restart()
        if norm < self._best_norm:
            self._best_norm, self._examine_at = norm, iteration.count + PATIENCE
        elif iteration.count >= self._examine_at and self._stopping.convergence.has_norm:
            self._examine_at += iteration.count
            if self._operator.asymmetry() > ASYMMETRIC:
                raise Breakdown(Reason.DIVERGED_NONSYMMETRIC)

    def after_breakdown(self, reason: int) -> int:
        """Remove one possible cause and return 0, or return the reason."""
        iteration, cg = self._iteration, self._iteration.cg
        iteration.has_broken_down |= not (cg.bases or self._preconditioner.is_kept)
        self._best_norm, self._examine_at = math.inf, iteration.count + PATIENCE
        if ended := self._stopping.at_breakdown():
            return ended
        if self._preconditioner.is_kept:
            iteration.notes.append("kept preconditioner broke down")
            self._preconditioner.rebuild()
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
