"""When a solve ends. Each verdict is a converged reason, or 0 to go on."""

from __future__ import annotations

import math

import numpy as np

from ..backend.arrays import Array
from ..settings import Settings
from .cg import NAN_OR_INF, Breakdown, Reason
from .convergence import Convergence
from .iteration import Iteration
from .operator import Operator, Vector
from .smoothing import REACH, Smoothing

ITERATION_LIMIT = -3  # petsc4py's name for it depends on the version
NOISE_MARGIN = 10  # a residual within this factor of the noise in A x cannot be improved
STILL_AN_ANSWER = 1e-6  # of ‖b‖: above it, a residual that misses the tolerance is never converged
SAME_SYSTEM = 1e-12  # relative change of xᴴb


class StoppingRule:
    """Asks the KSP's own test, and holds each claim of convergence against b − A x."""

    def __init__(
        self,
        convergence: Convergence,
        iteration: Iteration,
        operator: Operator,
        settings: Settings,
        smooths: bool,
    ) -> None:
        self.convergence, self._iteration, self._operator = convergence, iteration, operator
        self._settings, self._smooths = settings, smooths
        self._smoothing: Smoothing | None = None
        self._replaced_at = math.inf
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = math.nan
        self.true_norm: float | None = None

    def _relative_tolerance(self, norm: float) -> float:
        return min(1.0, self.convergence.target / norm) if norm else 0.0

    @property
    def stage2_tolerance(self) -> float:
        tolerance = self._relative_tolerance(self.initial_norm)
        return self._settings.stage2_factor(tolerance) * tolerance

    @property
    def inner_tolerance(self) -> float:
        factor = self._settings.inner_factor(self._relative_tolerance(self.initial_norm))
        return factor * self._relative_tolerance(self.norm)

    def at_guess(self) -> int:
        iteration, convergence, start = self._iteration, self.convergence, self._iteration.first_norm
        if not math.isfinite(start):
            convergence.report(0, start)
            return NAN_OR_INF
        norm = start if convergence.uses_true_norm else convergence.measure(iteration.cg)
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = norm
        if iteration.x.guess is not None and start:
            norm *= self._operator.norm(iteration.x.rhs) / start or 1
        convergence.aim(norm)
        return convergence.report(0, self.norm)

    def at_last_solution(self, increment: Array, energy: float) -> int:
        """If b looks like the last one, try the last answer: a truncation need not have kept it."""
        iteration = self._iteration
        (overlap,) = self._operator.collectives.sum(np.vdot(increment, iteration.first_residual))
        if not (self.convergence.has_norm and abs(overlap - energy) <= SAME_SYSTEM * abs(energy)):
            return 0
        iteration.jump(increment)
        iteration.x.publish()
        norm = self.convergence.measure(iteration.cg)
        reason = self.convergence.accept_projection(norm)
        if reason:
            self.stage1_norm = self.stage2_norm = self.norm = norm
            self.true_norm = self._operator.norm(iteration.cg.residual.array)
        else:
            iteration.back_to_guess()
        return reason

    def after_stage1(self) -> int:
        reason = self.after_stage2()
        self.stage1_norm = self.norm
        return reason

    def after_stage2(self) -> int:
        self._iteration.aim_inner(self.inner_tolerance)
        self.stage2_norm = self.norm = self.convergence.measure(self._iteration.cg)
        self._iteration.x.publish()
        reason = self.convergence.accept_projection(self.norm)
        return self._confirmed(reason) if reason else 0

    def at_limit(self) -> int:
        return ITERATION_LIMIT if self._iteration.count >= self.convergence.max_iterations else 0

    def at_zero_residual(self) -> int:
        self.norm = 0.0
        return self._confirmed(Reason.CONVERGED_ATOL)

    def after_step(self) -> int:
        reason = self._report_step()
        if reason in (Reason.DIVERGED_DTOL, NAN_OR_INF) or not math.isfinite(self.norm):
            raise Breakdown(reason if reason < 0 else NAN_OR_INF)
        return reason

    def _report_step(self) -> int:
        iteration, convergence, smoothing = self._iteration, self.convergence, self._smoothing
        if self._smooths and self.norm <= REACH * convergence.target:
            smoothing = self._smoothing = smoothing or Smoothing(self._operator)
            self.norm = smoothing.follow(iteration.cg)
            if smoothing.norm <= convergence.target < self.norm:
                reason = self._report_smoothed(smoothing.shift)
                if reason is not None:
                    return reason
        else:
            self.norm = convergence.measure(iteration.cg)
        iteration.x.publish()
        reason = convergence.report(iteration.count, self.norm)
        return self._confirmed(reason) if reason > 0 else reason

    def _report_smoothed(self, shift: Vector) -> int | None:
        """Report x + shift if it truly meets the tolerance. Unless that ends the solve, CG goes on from x."""
        iteration, self._smooths, reason = self._iteration, False, None
        iteration.x.vec.axpy(1.0, shift.vec)
        true = self._operator.norm(iteration.true_residual())
        if true <= self.convergence.target:
            iteration.x.publish()
            reason = self.convergence.report(iteration.count, true)
        if reason:
            self.norm = self.true_norm = true
        else:
            iteration.x.vec.axpy(-1.0, shift.vec)
        return reason

    def _confirmed(self, reason: int) -> int:
        iteration, convergence, cg = self._iteration, self.convergence, self._iteration.cg
        is_checked = convergence.uses_true_norm or (convergence.has_norm and cg.bases)
        if reason == Reason.CONVERGED_ITS or not is_checked:
            return reason
        residual = iteration.true_residual()
        true = self.true_norm = self._operator.norm(residual)
        if not math.isfinite(true):
            return NAN_OR_INF
        recurred = self.norm if convergence.uses_true_norm else self._operator.norm(cg.residual.array)
        norm = true if convergence.uses_true_norm or not recurred else self.norm * true / recurred
        agrees = norm <= 1.01 * self.norm and not self.norm <= convergence.target < norm
        if agrees or convergence.test(max(1, iteration.count), norm) > 0:
            return reason
        if recurred > true / 4:
            return 0
        if true < 0.7 * self._replaced_at or cg.bases:
            if true >= 0.7 * self._replaced_at:
                iteration.leave_space("rounding in it limits the accuracy")
            self._replaced_at = true
            iteration.restart(residual)
            return 0
        return reason if self._is_rounding(true) else int(Reason.DIVERGED_BREAKDOWN)

    def _is_rounding(self, true: float) -> bool:
        """Restarts no longer help. Is that because A x cannot be computed any better, and is it small?"""
        iteration = self._iteration
        size = max(iteration.first_norm, self._operator.norm(iteration.x.rhs))
        noise = self._operator.rounding_noise(iteration.x.values)
        if true <= min(NOISE_MARGIN * noise, STILL_AN_ANSWER * size):
            iteration.notes.append("the tolerance is below the rounding error of A x")
            return True
        iteration.notes.append(f"the true residual stalls at {true:.1e}")
        return False
