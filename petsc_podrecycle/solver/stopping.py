"""The stopping rule, which docs/convergence.md states. Each verdict is a converged reason, or 0 to go on.

The KSP's own test proposes. Its proposal stands if b − A x bears it out and x is as accurate as CG's. Where
rounding keeps b − A x above the tolerance, CG's default test decides instead.
"""

from __future__ import annotations

import math

from ..backend.arrays import Array
from ..backend.vectors import Vector
from ..settings import Settings
from ..space.recycled import LastSolve
from .accuracy import EPSILON, Accuracy
from .cg import NAN_OR_INF, Breakdown, Reason
from .convergence import Convergence
from .iteration import Iteration
from .operator import Operator
from .residual_check import Norms, ResidualCheck
from .smoothing import REACH, Smoothing

ITERATION_LIMIT = -3  # petsc4py's name for it depends on the version
FAR_BELOW = 1e-3  # of the tolerance: only there does a projection end a solve
OVERSHOOT = 5  # CG's last step ends up to one contraction below the tolerance; we stay this near to that
LEAST_SLACK, MOST_SLACK = 0.2, 2.0
CAUTION = 0.1  # on the tolerance, where penalties or rounding can hide an error from CG's test


class StoppingRule:
    """`fresh_contraction` is that of ‖r‖ in one step with a fresh PC, given if the PC may be a kept one."""

    def __init__(
        self,
        convergence: Convergence,
        accuracy: Accuracy,
        iteration: Iteration,
        operator: Operator,
        check: ResidualCheck,
        settings: Settings,
        smooths: bool,
        fresh_contraction: float,
    ) -> None:
        self.convergence, self._accuracy, self._iteration = convergence, accuracy, iteration
        self._operator, self._check, self._settings = operator, check, settings
        self._smooths, self._fresh_contraction = smooths, fresh_contraction
        self._smoothing: Smoothing | None = None
        self._is_guarded = convergence.uses_true_norm and convergence.is_default
        self._is_repeat = self._awaits_accuracy = self.is_at_floor = self._foresees_floor = False
        self._replaced_at, self._floor_check_at = math.inf, 2
        self._contraction: float | None = None  # of the norm, in the last step
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = math.nan

    def _relative_tolerance(self, norm: float) -> float:
        return min(1.0, self.convergence.target / norm) if norm else 0.0

    @property
    def tolerance(self) -> float:
        return self._relative_tolerance(self.initial_norm)

    @property
    def stage2_tolerance(self) -> float:
        return self._settings.stage2_factor(self.tolerance) * self.tolerance

    @property
    def inner_tolerance(self) -> float:
        if not self._settings.inner:
            return 0.0
        return self._settings.inner_factor(self.tolerance) * self._relative_tolerance(self.norm)

    @property
    def true_norms(self) -> Norms | None:
        return self._check.latest

    @property
    def missed_tolerance(self) -> bool:
        norms = self.true_norms
        return self._is_guarded and norms is not None and norms.plain > 1.01 * self.convergence.target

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
        convergence.aim(norm)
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
            if reason and not self._is_accurate(iteration.cg.residual.array):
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
        return self._confirmed(self.convergence.accept_projection(self.norm))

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
        return ITERATION_LIMIT if self._iteration.count >= self.convergence.max_iterations else 0

    def at_zero_residual(self) -> int:
        self.norm, self._contraction, self._fresh_contraction = 0.0, None, 1.0
        return self._confirmed(Reason.CONVERGED_ATOL)

    def defer_to_cg(self) -> bool:
        """Give up on the true residual. False if that changes nothing."""
        if not self._is_guarded or self.is_at_floor:
            return False
        self.is_at_floor, self._smooths = True, False
        return True

    def after_step(self) -> int:
        iteration, before = self._iteration, self.norm
        if self._is_guarded and not self.is_at_floor:
            if iteration.count == 1:
                self._accuracy.note_first_step()
            if iteration.count >= self._floor_check_at:
                self._floor_check_at = (
                    2 * iteration.count if iteration.count < 4 else iteration.count * 5 // 4 + 5
                )
                self._foresees_floor = self._is_below_floor() and self.defer_to_cg()
        shift = self._measure()
        self._contraction = min(1.0, self.norm / before) if before else 1.0
        reason = None if shift is None else self._report_smoothed(shift)
        if reason is None:
            reason = self._report()
        if reason in (Reason.DIVERGED_DTOL, NAN_OR_INF) or not math.isfinite(self.norm):
            raise Breakdown(reason if reason < 0 else NAN_OR_INF)
        return reason

    def _is_below_floor(self) -> bool:
        return self._check.floor() > self.convergence.target

    def _measure(self) -> Vector | None:
        """Update `norm`. Return a shift of x if only the smoothed iterate meets the tolerance."""
        convergence, cg = self.convergence, self._iteration.cg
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
        if self.is_at_floor and not reason and iteration.count >= convergence.min_iterations:
            reason = Reason.CONVERGED_RTOL
        return self._confirmed(reason) if reason > 0 else reason

    def _report_smoothed(self, shift: Vector) -> int | None:
        """Report x + shift if it is good enough. Unless that ends the solve, CG goes on from x."""
        iteration, self._smooths, reason = self._iteration, False, None
        if self._is_guarded and not (
            self._has_overshot() and self._looks_accurate(iteration.cg.residual.array)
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

    # Holding a proposal against b − A x and against CG.

    @property
    def _slack(self) -> float:
        contraction = 1.0 if self._contraction is None else self._contraction
        iteration = self._iteration
        is_exact_when_fresh = iteration.has_kept_pc and self._fresh_contraction < FAR_BELOW
        if (
            iteration.has_fixed_rows
            or is_exact_when_fresh
            or (self.is_at_floor and (iteration.is_augmented or iteration.has_kept_pc))
        ):
            return CAUTION
        return min(MOST_SLACK, max(LEAST_SLACK, OVERSHOOT * contraction))

    def _has_overshot(self) -> bool:
        """With a fresh PC, CG can end far below the tolerance; Newton's method gains from that."""
        share = OVERSHOOT * self._fresh_contraction if self._iteration.has_kept_pc else 1.0
        if not self.convergence.uses_true_norm and (
            self._iteration.is_augmented or self._iteration.has_fixed_rows
        ):
            share = min(share, self._slack)
        return share >= 1 or self.is_at_floor or self.norm <= max(FAR_BELOW, share) * self.convergence.target

    def _looks_accurate(self, residual: Array) -> bool:
        return self._accuracy.looks_accurate(residual, self._slack, self._contraction)

    def _is_accurate(self, residual: Array) -> bool:
        # Penalty rows dominate the natural norm too; CG with a fresh PC may well end far below it.
        is_exposed = self.convergence.uses_natural_norm and (
            self._iteration.has_kept_pc or not self._iteration.count
        )
        if not (self._is_guarded or (is_exposed and self.convergence.is_default)):
            return True
        if self.is_at_floor:
            return self._accuracy.passes_test_of_cg(min(1.0, self._slack))
        if not self._awaits_accuracy and self._looks_accurate(residual):
            return True
        # A fresh M⁻¹r replaces the one from which `looks_accurate` estimates the error.
        self._awaits_accuracy = self._contraction is not None
        # Plain CG's ‖M⁻¹r‖ dips before it finds a slow mode; a dip that CG passes by must not end the solve.
        most = MOST_SLACK if self._iteration.is_augmented else 1.0
        return self._accuracy.passes_test_of_cg(min(most, self._slack))

    def _confirmed(self, reason: int) -> int:
        iteration, convergence, cg = self._iteration, self.convergence, self._iteration.cg
        if reason in (0, Reason.CONVERGED_ITS) or not convergence.has_norm:
            return reason
        is_last = iteration.count >= convergence.max_iterations
        if convergence.is_default and iteration.count and not is_last and not self._has_overshot():
            return 0
        if not self._is_accurate(cg.residual.array):
            return 0
        if self._foresees_floor and not self._is_below_floor():  # that iterate was far larger than x
            self._foresees_floor = self.is_at_floor = False
            return 0
        if not (convergence.uses_true_norm or iteration.is_augmented):
            return reason  # this is CG, to the letter
        residual = iteration.true_residual()
        true, _ = self._check.note(residual)
        if not math.isfinite(true):
            return NAN_OR_INF
        if not iteration.is_augmented and (self.is_at_floor or true <= convergence.target >= self.norm):
            return reason
        drift = residual - cg.residual.array
        if convergence.is_default and not is_last and self._check.refine(drift, convergence.relative_target):
            return 0
        gap = self._check.norms(drift)
        agrees = not iteration.is_augmented or self._check.is_harmless(gap, convergence.rtol)
        if convergence.uses_true_norm and not self.is_at_floor:
            if self._meets_tolerance(true):
                return reason if agrees else self._after_gap(reason, residual, gap, falls_short=False)
            return (
                0
                if gap.plain < convergence.target / 2
                else self._after_gap(reason, residual, gap, falls_short=True)
            )
        allowed = self._check.allowed_residual(self.tolerance) if convergence.is_default else math.inf
        if true <= allowed and agrees:
            return reason
        if true > allowed > 2 * gap.plain:
            return 0
        return self._after_gap(reason, residual, gap, falls_short=False)

    def _meets_tolerance(self, true: float) -> bool:
        convergence = self.convergence
        if true <= 1.01 * self.norm and not self.norm <= convergence.target < true:
            return True
        return convergence.test(max(1, self._iteration.count), true) > 0

    def _after_gap(self, reason: int, residual: Array, gap: Norms, falls_short: bool) -> int:
        """The recurrence has drifted from b − A x. Start again from that, unless it is all rounding."""
        iteration, noise = self._iteration, self._check.noise()
        has_stalled = not gap.scaled < 0.7 * self._replaced_at
        is_within_reach = falls_short and noise.plain < 2 * self.convergence.target and not has_stalled
        if not is_within_reach and (gap.is_like_noise(noise) or (has_stalled and not iteration.is_augmented)):
            if falls_short and self.defer_to_cg() and not self._is_accurate(residual):
                return 0
            return reason
        if has_stalled:
            iteration.leave_space("rounding in it limits the accuracy")
        self._replaced_at = gap.scaled
        iteration.restart(residual)
        return 0
