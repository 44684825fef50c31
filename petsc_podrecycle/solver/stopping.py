"""The stopping rule, which docs/convergence.md states. Each verdict is a converged reason, or 0 to go on.

At each point of a solve the KSP's own test proposes, and `Confirmation` decides if the proposal stands.
"""

from __future__ import annotations

import math

from ..backend.vectors import Vector
from ..settings import Settings
from ..space.recycled import LastSolve
from .accuracy import EPSILON, Accuracy
from .cg import NAN_OR_INF, Breakdown, Reason
from .confirmation import FAR_BELOW, Confirmation
from .convergence import Convergence
from .iteration import Iteration
from .operator import Operator
from .residual_check import Norms, ResidualCheck
from .scaling import Scaling
from .smoothing import REACH, Smoothing

ITERATION_LIMIT = -3  # petsc4py's name for it depends on the version
HOPELESS = 1000  # iterations in which the norm has not fallen tenfold


class StoppingRule:
    """`fresh_contraction` is for `Confirmation`. The methods are collective."""

    def __init__(
        self,
        convergence: Convergence,
        iteration: Iteration,
        operator: Operator,
        scaling: Scaling,
        settings: Settings,
        smooths: bool,
        fresh_contraction: float,
    ) -> None:
        self.convergence, self._iteration, self._operator = convergence, iteration, operator
        self._accuracy = Accuracy(convergence, iteration, operator, scaling)
        self._check = ResidualCheck(iteration, operator, scaling)
        self.confirmation = Confirmation(
            convergence, self._accuracy, iteration, self._check, fresh_contraction
        )
        self._settings, self._smooths = settings, smooths
        self._smoothing: Smoothing | None = None
        self._is_guarded, self._is_repeat = self.confirmation.is_guarded, False
        self._milestone, self._milestone_at = math.inf, 0  # the last tenfold fall
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = math.nan

    @property
    def tolerance(self) -> float:
        return self.convergence.tolerance

    @property
    def stage2_tolerance(self) -> float:
        return self._settings.stage2_factor(self.tolerance) * self.tolerance

    @property
    def inner_tolerance(self) -> float:
        if not self._settings.inner:
            return 0.0
        return self._settings.inner_factor(self.tolerance) * self.convergence.reduction_from(self.norm)

    @property
    def true_norms(self) -> Norms | None:
        return self._check.latest

    @property
    def missed_tolerance(self) -> bool:
        norms = self.true_norms
        if not self._is_guarded or norms is None:
            return False
        doubt = self._check.floor() if self.confirmation.is_at_floor else 0.0  # rounding can flatter ‖r‖
        return norms.plain + doubt > 1.01 * self.convergence.target

    # Before the first step.

    def at_guess(self) -> int:
        iteration, convergence, start = self._iteration, self.convergence, self._iteration.first_norm
        if not math.isfinite(start):
            convergence.report(0, start)
            return NAN_OR_INF
        norm = start if convergence.uses_true_norm else convergence.measure(iteration.cg)
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = norm
        if iteration.x.guess is not None:
            norm = convergence.measure_rhs(iteration) or norm
        convergence.aim(norm, self.initial_norm)
        reason = convergence.report(0, self.norm)
        if self._is_guarded and start:
            if reason == Reason.DIVERGED_DTOL and not self._accuracy.diverges_for_cg():
                return 0
            if reason > 0 and reason != Reason.CONVERGED_ITS and not self._is_far_below():
                return reason if self._accuracy.passes_test_of_cg(1.0) else 0
        return reason

    def at_repeat(self, last: LastSolve | None, factor: complex = 1.0) -> int:
        """b is `factor` times that of `last`, or may be. Try that answer: a truncation need not keep it."""
        iteration, convergence, self._is_repeat = self._iteration, self.convergence, True
        if last is None or not convergence.has_norm or convergence.min_iterations:
            return 0
        iteration.jump(factor * last.increment)
        iteration.x.publish()
        norms = self._check.note(iteration.cg.residual.array)
        is_same = last.true_norms and all(map(math.isclose, norms, last.true_norms))
        if is_same and convergence.is_default and self.tolerance >= last.tolerance:
            reason, norm = last.reason, last.norm
            convergence.settle(norm)
        else:
            norm = convergence.measure(iteration.cg)
            reason = convergence.accept_projection(norm)
            if reason and not self.confirmation.is_accurate(iteration.cg.residual.array):
                reason = 0
        if reason:
            self.stage1_norm = self.stage2_norm = self.norm = norm
        else:
            self._check.forget()
            iteration.back_to_guess()
        return reason

    def after_stage1(self) -> int:
        reason = self.after_stage2()
        self.stage1_norm = self.norm
        return reason

    def after_stage2(self) -> int:
        # A projection that only just meets the tolerance errs the same way in every solve of a run.
        self._iteration.aim_inner(self.inner_tolerance)
        self.stage2_norm = self.norm = self.convergence.measure(self._iteration.cg)
        if self.convergence.min_iterations or not (self._is_repeat or self._is_far_below()):
            return 0
        self._iteration.x.publish()
        return self.confirmation.verdict(self.convergence.accept_projection(self.norm), self.norm)

    def _is_far_below(self) -> bool:
        share = min(1.0, max(FAR_BELOW, 100 * EPSILON / (self.tolerance or 1)))
        if not self.norm <= share * self.convergence.target:
            return False
        residual = self._iteration.cg.residual.array
        if not self.convergence.is_default or self._accuracy.looks_accurate(residual, share**2):
            return True
        return self._accuracy.passes_test_of_cg(share)

    # After each step.

    def at_limit(self) -> int:
        """A solve that stagnates beyond the point where CG would have ended has an answer as good."""
        count, convergence = self._iteration.count, self.convergence
        if count < convergence.max_iterations:
            return 0
        is_hopeless = convergence.is_default and count >= self._milestone_at + HOPELESS
        if not (is_hopeless and self.confirmation.would_cg_have_ended()):
            return ITERATION_LIMIT
        self._check.note(self._iteration.true_residual())
        self._iteration.notes.append("no progress beyond the point where CG would have ended")
        return int(Reason.CONVERGED_RTOL)

    def at_zero_residual(self) -> int:
        self.norm, self.confirmation.contraction, self.confirmation.fresh_contraction = 0.0, None, 1.0
        return self.confirmation.verdict(Reason.CONVERGED_ATOL, self.norm)

    def after_step(self) -> int:
        before = self.norm
        self.confirmation.watch_floor()
        shift = self._measure()
        self.confirmation.contraction = min(1.0, self.norm / before) if before else 1.0
        if self.norm < self._milestone / 10:
            self._milestone, self._milestone_at = self.norm, self._iteration.count
        reason = None if shift is None else self._report_smoothed(shift)
        if reason is None:
            reason = self._report()
        if reason in (Reason.DIVERGED_DTOL, NAN_OR_INF) or not math.isfinite(self.norm):
            raise Breakdown(reason if reason < 0 else NAN_OR_INF)
        return reason

    def _measure(self) -> Vector | None:
        """Update `norm`. Return a shift of x if only the smoothed iterate meets the tolerance."""
        convergence, cg = self.convergence, self._iteration.cg
        self._smooths = self._smooths and not self.confirmation.is_at_floor
        if not (self._smooths and convergence.target < self.norm <= REACH * convergence.target):
            self.norm = convergence.measure(cg)
            return None
        smoothing = self._smoothing = self._smoothing or Smoothing(self._operator)
        self.norm = smoothing.follow(cg)
        return smoothing.shift if smoothing.norm <= convergence.target < self.norm else None

    def _report(self) -> int:
        iteration, convergence = self._iteration, self.convergence
        iteration.x.publish()
        reason = convergence.report(iteration.count, self.norm)
        if reason == Reason.DIVERGED_DTOL and self._is_guarded and not self._accuracy.diverges_for_cg():
            reason = 0  # on a slender body ‖r‖ grows a millionfold while the error falls
        if self.confirmation.is_at_floor and not reason and iteration.count >= convergence.min_iterations:
            reason = Reason.CONVERGED_RTOL
        return self.confirmation.verdict(reason, self.norm) if reason > 0 else reason

    def _report_smoothed(self, shift: Vector) -> int | None:
        """Report x + shift if it is good enough. Unless that ends the solve, CG goes on from x."""
        iteration, self._smooths, reason = self._iteration, False, None
        if self._is_guarded and not (
            self.confirmation.has_overshot(self.norm)
            and self.confirmation.looks_accurate(iteration.cg.residual.array)
        ):
            return None
        iteration.x.vec.axpy(1.0, shift.vec)
        true, _ = self._check.note(iteration.true_residual())
        if true <= self.convergence.target:
            iteration.x.publish()
            reason = self.convergence.report(iteration.count, true)
        if reason:
            self.norm = true
        else:
            iteration.x.vec.axpy(-1.0, shift.vec)
        return reason
