"""What stage 3 does when rounding, the space or a kept preconditioner gets in its way."""

from __future__ import annotations

import math

from ..backend.arrays import Array
from ..matrix.inspection import Symmetry
from ..preconditioner.interface import Cause
from .augmentation import Augmentation
from .cg import ITERATION_LIMIT, NAN_OR_INF, Breakdown, Reason
from .check import ATTEMPTS, Status
from .stopping import Stopping
from .values import Point

DRIFT, LARGE_DRIFT = 1e-3, 0.1  # of pᴴr from ρ, at which r is projected again, or CG restarted
SKEW_DRIFT = 0.03  # the former, where A is only nearly symmetric and r drifts at every step
MAX_DRIFTS = 8
# Iterations without a new best residual before A's symmetry is examined. The second is for a trial of CG that
# the fallback can take over with our PC; there the residual must also halve.
PATIENCE, IMPATIENCE = 100, 15
LATE = 0.1  # share of max_it from which the best iterate is kept, so that a usual solve copies none


class Recovery:
    """Removes one cause at a time, so that what is left is plain CG with a fresh preconditioner."""

    def __init__(
        self, method: Augmentation, stopping: Stopping, has_fallback: bool, most_with_space: float
    ) -> None:
        self._method, self._stopping, self._x, self._course = method, stopping, method.x, method.x.course
        self._operator, self._preconditioner = method.x.operator, method.x.preconditioner
        self._most_with_space, self._drifts = most_with_space, 0
        self._has_fallback, self._is_trial = has_fallback, has_fallback and self._operator.is_nearly_symmetric
        self._patience = IMPATIENCE if self._is_trial else PATIENCE
        self._best_norm, self._examine_at = math.inf, self._patience
        self._best: tuple[Array, Array] | None = None  # x and r of the best late step
        self._norms_of_best = math.inf, math.inf

    def follow(self, status: Status) -> int:
        """The converged reason, or 0 to go on. Each restart has less that could be to blame."""
        if status.reason in (NAN_OR_INF, Reason.DIVERGED_DTOL):
            raise Breakdown(status.reason)
        if self._course.iterations > LATE * self._stopping.test.max_iterations and status.reason <= 0:
            self._keep_if_best()
        if not status.restarts:
            return status.reason
        if not math.isfinite(self._stopping.latest.true.plain):
            raise Breakdown(NAN_OR_INF)
        if self._course.restarts > 2 * ATTEMPTS:
            return int(Reason.DIVERGED_BREAKDOWN)
        if self._course.restarts >= ATTEMPTS and self._x.work.bases:
            self._method.leave_space("the true residual does not follow the recurrence")
        self._course.restarts += 1
        if self._operator.drop_stale_copy():
            self._method.leave_space("the matrix changed after the set-up")
        self._method.restart(self._stopping.latest.true_residual)
        return 0

    def _keep_if_best(self) -> None:
        """By the KSP's norm until that meets the tolerance, then by ‖M⁻¹r‖, which the next step reuses."""
        work, test, norm = self._x.work, self._stopping.test, self._stopping.norm
        if test.is_default and test.has_norm:
            if norm <= test.target:
                work.precondition()
            if (norms := (max(norm, test.target), work.z_norm)) < self._norms_of_best:
                self._best, self._norms_of_best = (self._x.values.copy(), work.r.array.copy()), norms

    def out_of_iterations(self) -> int:
        """The norm need not fall steadily, so an iterate on the way may do where the last one does not."""
        if self._best is not None:
            last, norm = self._x.values.copy(), self._stopping.norm
            self._method.leave_space()
            self._x.move_to(self._best[0])
            self._x.work.start(self._best[1])
            if (reason := self._stopping.ask(Point.BEST).reason) > 0:
                return reason
            self._x.move_to(last)
            self._stopping.norm = norm
        return ITERATION_LIMIT

    def restore_orthogonality(self) -> None:
        method, drift = self._method, self._method.cg.drift
        if not drift > (SKEW_DRIFT if self._operator.is_nearly_symmetric else DRIFT):
            return
        self._drifts += drift > LARGE_DRIFT or not self._operator.is_nearly_symmetric
        if self._drifts > MAX_DRIFTS:
            method.leave_space("the residual does not stay orthogonal to it")
            method.restart(self._x.true_residual())
        elif drift > LARGE_DRIFT:
            method.restart()
        else:
            method.project()

    def watch_progress(self) -> None:
        x, stopping, count = self._x, self._stopping, self._course.iterations
        if self._preconditioner.reusable.is_overdue(x.progress) and x.refresh_pc(Cause.OVERDUE):
            if self._preconditioner.state.is_exact:
                self._method.leave_space()
            self._method.restart()
        norm = stopping.norm
        if x.work.bases and count > self._most_with_space:
            self._method.leave_space("the solve takes far longer than one without it did")
            x.abandon("CG with the space")
            stopping.back_to_guess()
            self._method.restart()
            self._best_norm = math.inf
        if not self._preconditioner.state.is_definite:
            raise Breakdown(Reason.DIVERGED_INDEFINITE_PC)
        if not stopping.test.has_norm:
            return
        if self._has_fallback and stopping.is_late and self._operator.symmetry:
            raise Breakdown(Reason.DIVERGED_NONSYMMETRIC)
        if norm < self._best_norm / (1 + self._is_trial):
            self._best_norm, self._examine_at = norm, count + self._patience
        elif count >= self._examine_at:
            self._examine_at += count
            if self._is_trial or self._is_harmed_by_asymmetry():
                raise Breakdown(Reason.DIVERGED_NONSYMMETRIC)
            if self._has_fallback and self._operator.known is not None and stopping.is_late:
                raise Breakdown(Reason.DIVERGED_BREAKDOWN)  # under a weak PC, CG may still be on its way

    def _is_harmed_by_asymmetry(self) -> bool:
        """Kept columns do not act while the residual stays out of the Dirichlet rows."""
        found, residual = self._operator.inspection, self._x.work.r.array
        if found.symmetry > Symmetry.FAINT:
            return True
        is_exposed = found.keeps_columns and self._operator.known is None
        return is_exposed and bool(self._operator.collectives.sum(residual[found.is_lone].any())[0])

    def after_breakdown(self, reason: int) -> int:
        """x may do as it is. Else remove one possible cause and return 0, or return the reason."""
        x, method, is_lagged = self._x, self._method, self._preconditioner.state.lag is not None
        self._course.has_broken_down |= not (x.work.bases or is_lagged)
        self._best_norm, self._examine_at = math.inf, self._course.iterations + self._patience
        if (ended := self._stopping.ask(Point.BREAKDOWN).reason) > 0:
            return ended
        if is_lagged:
            x.refresh_pc(Cause.BREAKDOWN)
            if reason == Reason.DIVERGED_INDEFINITE_PC:
                method.restart()
                return 0
        elif x.work.bases:
            method.leave_space("breakdown")
        elif not self._operator.drop_stale_copy():
            return reason
        method.leave_space()
        x.abandon("CG with what was kept")
        x.back_to_guess()
        method.restart()
        return 0
