"""What stage 3 does when rounding, the space or a kept preconditioner gets in its way."""

from __future__ import annotations

import math

import numpy as np

from ..policy.refresh import RefreshPolicy
from .cg import NAN_OR_INF, Breakdown, Reason
from .iteration import Iteration
from .operator import Operator
from .preconditioner import Preconditioner
from .stopping import StoppingRule

DRIFT, LARGE_DRIFT = 1e-3, 0.1  # of pᴴr from ρ, at which r is projected again, or CG restarted
MAX_DRIFTS = MAX_BREAKDOWNS = 8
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
        self._drifts = self._breakdowns = 0
        self._had_kept_pc = preconditioner.is_kept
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
        iteration, cg = self._iteration, self._iteration.cg
        refresh = self._refresh if self._preconditioner.is_kept else None
        if refresh and refresh.is_overdue(iteration.count, iteration.natural_digits):
            iteration.notes.append("kept preconditioner too slow")
            self._preconditioner.rebuild()
            iteration.restart()
        if norm < self._best_norm:
            self._best_norm, self._examine_at = norm, iteration.count + PATIENCE
        elif iteration.count >= self._examine_at and self._stopping.convergence.has_norm:
            self._examine_at += iteration.count
            if self._operator.asymmetry(cg.direction.array, cg.residual.array) > ASYMMETRIC:
                raise Breakdown(Reason.DIVERGED_NONSYMMETRIC)

    def after_breakdown(self, reason: int) -> int:
        """Remove one possible cause and return 0, or return the reason."""
        iteration, cg = self._iteration, self._iteration.cg
        self._breakdowns += 1
        self._best_norm, self._examine_at = math.inf, iteration.count + PATIENCE
        if self._breakdowns > MAX_BREAKDOWNS:
            return reason
        if self._operator.norm(cg.residual.array) <= np.finfo(float).eps ** 2 * iteration.first_norm:
            return self._stopping.at_zero_residual()
        if self._preconditioner.is_kept:
            iteration.notes.append("kept preconditioner broke down")
            self._preconditioner.rebuild()
            if reason == Reason.DIVERGED_INDEFINITE_PC:
                iteration.restart()
                return 0
        elif cg.bases:
            iteration.leave_space("breakdown")
        elif reason == NAN_OR_INF or not self._may_cg_end_sooner():
            return reason
        iteration.leave_space()
        iteration.back_to_guess()
        return 0

    def _may_cg_end_sooner(self) -> bool:
        """CG may stop before it comes to this breakdown. If so, its test alone ends the next attempt."""
        confirmation = self._stopping.confirmation
        return (self._had_kept_pc or confirmation.would_cg_have_ended()) and confirmation.give_way_to_cg()
