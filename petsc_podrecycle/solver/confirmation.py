"""The second half of the stopping rule: the KSP's test has proposed an end, and this decides if it stands.

It does if b − A x bears it out and x is as accurate as CG's. Where rounding keeps b − A x above the
tolerance, CG's default test decides instead.
"""

from __future__ import annotations

import math

from ..backend.arrays import Array
from .accuracy import Accuracy
from .cg import NAN_OR_INF, Reason
from .convergence import Convergence
from .iteration import Iteration
from .residual_check import Norms, ResidualCheck

FAR_BELOW = 1e-3  # of the tolerance: only there does a projection end a solve
OVERSHOOT = 5  # CG's last step ends up to one contraction below the tolerance; we stay this near to that
LEAST_SLACK, MOST_SLACK = 0.2, 2.0
CAUTION = 0.1  # on the tolerance, where penalties or rounding can hide an error from CG's test


class Confirmation:
    """`fresh_contraction` is that of ‖r‖ in one step with a fresh PC, given if the PC may be a kept one."""

    def __init__(
        self,
        convergence: Convergence,
        accuracy: Accuracy,
        iteration: Iteration,
        check: ResidualCheck,
        fresh_contraction: float,
    ) -> None:
        self._convergence, self._accuracy, self._iteration = convergence, accuracy, iteration
        self._check, self.fresh_contraction = check, fresh_contraction
        self.contraction: float | None = None  # of the norm, in the last step
        self.is_guarded = convergence.uses_true_norm and convergence.is_default
        self.is_at_floor = self._foresees_floor = False
        self._was_proposed = self._awaits_accuracy = self._asks_no_more_than_cg = False
        self._replaced_at, self._floor_check_at = math.inf, 2

    # Giving up on the true residual.

    def watch_floor(self) -> None:
        """After each step."""
        count = self._iteration.count
        if not self.is_guarded or self.is_at_floor:
            return
        if count == 1:
            self._accuracy.note_first_step()
        if count >= self._floor_check_at:
            self._floor_check_at = 2 * count if count < 4 else count * 5 // 4 + 5
            self._foresees_floor = self.is_at_floor = self._is_below_floor()

    def _is_below_floor(self) -> bool:
        return self._check.floor() > self._convergence.target

    def would_cg_have_ended(self) -> bool:
        """Has an iterate since the guess passed the test that CG would use?"""
        return self._accuracy.has_passed_test_of_cg() if self.is_guarded else self._was_proposed

    def give_way_to_cg(self) -> bool:
        """Leave the end to CG's test alone. False if it is so already."""
        if self._asks_no_more_than_cg or not self._convergence.is_default:
            return False
        self._asks_no_more_than_cg, self.is_at_floor, self._foresees_floor = True, self.is_guarded, False
        return True

    # Against CG's answer.

    @property
    def _is_last(self) -> bool:
        return self._iteration.count >= self._convergence.max_iterations

    @property
    def _slack(self) -> float:
        iteration = self._iteration
        if self._asks_no_more_than_cg or self._is_last:
            return 1.0
        is_exact_when_fresh = iteration.has_kept_pc and self.fresh_contraction < FAR_BELOW
        if (
            iteration.has_fixed_rows
            or is_exact_when_fresh
            or (self.is_at_floor and (iteration.is_augmented or iteration.has_kept_pc))
        ):
            return CAUTION
        contraction = 1.0 if self.contraction is None else self.contraction
        return min(MOST_SLACK, max(LEAST_SLACK, OVERSHOOT * contraction))

    def has_overshot(self, norm: float) -> bool:
        """With a fresh PC, CG can end far below the tolerance; Newton's method gains from that."""
        iteration, convergence = self._iteration, self._convergence
        share = OVERSHOOT * self.fresh_contraction if iteration.has_kept_pc else 1.0
        if not convergence.uses_true_norm and (iteration.is_augmented or iteration.has_fixed_rows):
            share = min(share, self._slack)
        return share >= 1 or self.is_at_floor or norm <= max(FAR_BELOW, share) * convergence.target

    def looks_accurate(self, residual: Array) -> bool:
        return self._accuracy.looks_accurate(residual, self._slack, self.contraction)

    def is_accurate(self, residual: Array) -> bool:
        iteration, convergence = self._iteration, self._convergence
        # Penalty rows dominate the natural norm too; CG with a fresh PC may well end far below it.
        is_exposed = convergence.uses_natural_norm and (iteration.has_kept_pc or not iteration.count)
        if not (self.is_guarded or (is_exposed and convergence.is_default)):
            return True
        if self.is_at_floor:
            return self._accuracy.passes_test_of_cg(min(1.0, self._slack))
        if not self._awaits_accuracy and self.looks_accurate(residual):
            return True
        # A fresh M⁻¹r replaces the one from which `looks_accurate` estimates the error.
        self._awaits_accuracy = self.contraction is not None
        # Plain CG's ‖M⁻¹r‖ dips before it finds a slow mode; a dip that CG passes by must not end the solve.
        most = MOST_SLACK if iteration.is_augmented else 1.0
        return self._accuracy.passes_test_of_cg(min(most, self._slack))

    # Against b − A x.

    def verdict(self, reason: int, norm: float) -> int:
        """`reason` if the solve may end at this norm. Otherwise 0, perhaps after a restart."""
        iteration, convergence, cg = self._iteration, self._convergence, self._iteration.cg
        if reason in (0, Reason.CONVERGED_ITS) or not convergence.has_norm:
            return reason
        self._was_proposed, may_ask_more = True, convergence.is_default and not self._is_last
        if may_ask_more and iteration.count and not self.has_overshot(norm):
            return 0
        if not self.is_accurate(cg.residual.array):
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
        if not iteration.is_augmented and (self.is_at_floor or true <= convergence.target >= norm):
            return reason
        gap = residual - cg.residual.array
        if may_ask_more and self._check.refine(gap, convergence.relative_target):
            return 0
        return reason if self._bears_out(residual, true, self._check.norms(gap), norm) else 0

    def _bears_out(self, residual: Array, true: float, gap: Norms, norm: float) -> bool:
        convergence = self._convergence
        agrees = not self._iteration.is_augmented or self._check.is_harmless(gap, convergence.rtol)
        if convergence.uses_true_norm and not self.is_at_floor:
            if self._meets_tolerance(true, norm):
                return agrees or self._accepts_gap(residual, gap, falls_short=False)
            return gap.plain >= convergence.target / 2 and self._accepts_gap(residual, gap, falls_short=True)
        allowed = self._check.allowed_residual(convergence.tolerance) if convergence.is_default else math.inf
        if true <= allowed and agrees:
            return True
        return not true > allowed > 2 * gap.plain and self._accepts_gap(residual, gap, falls_short=False)

    def _meets_tolerance(self, true: float, norm: float) -> bool:
        convergence = self._convergence
        if true <= 1.01 * norm and not norm <= convergence.target < true:
            return True
        return convergence.test(max(1, self._iteration.count), true) > 0

    def _accepts_gap(self, residual: Array, gap: Norms, falls_short: bool) -> bool:
        """The recurrence has drifted from b − A x. Start again from that, unless it is all rounding."""
        iteration, noise = self._iteration, self._check.noise()
        has_stalled = not gap.scaled < 0.7 * self._replaced_at
        is_within_reach = falls_short and noise.plain < 2 * self._convergence.target and not has_stalled
        if not is_within_reach and (gap.is_like_noise(noise) or (has_stalled and not iteration.is_augmented)):
            if not (falls_short and self.is_guarded):
                return True
            self.is_at_floor = True
            return self.is_accurate(residual)
        if has_stalled:
            iteration.leave_space("rounding in it limits the accuracy")
        self._replaced_at = gap.scaled
        iteration.restart(residual)
        return False
