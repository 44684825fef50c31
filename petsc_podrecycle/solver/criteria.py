"""The criteria of the stopping rule. Each may object to an end; none changes anything.

A constant names the test in tests/solver that fails without it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

from ..backend.arrays import EPSILON
from .cg import Reason
from .gate import ONE_MATERIAL, may_be_adrift, recurrence_holds
from .observation import Observation

FAR_BELOW = 1e-3  # of the tolerance, for an end without a step: test_a_slow_transient_…
SLOW = 0.03  # a Rayleigh quotient of M⁻¹A below which a step says little of the error: test_a_dip_…
ATTEMPTS = 2  # restarts from b − A x before less is asked: test_a_tolerance_within_the_noise_…


class Verdict(Enum):
    GO_ON = auto()
    RESTART = auto()
    BREAK_DOWN = auto()
    FAIL = auto()
    END = auto()


class Failure:
    """The KSP's test, the default or the user's, has given up."""

    def check(self, seen: Observation) -> Verdict | None:
        if not math.isfinite(seen.norm):
            return Verdict.BREAK_DOWN
        if seen.reason != Reason.DIVERGED_DTOL:
            return Verdict.FAIL if seen.reason < 0 else None
        if not seen.convergence.is_guarded:
            return Verdict.BREAK_DOWN
        norm, reference = seen.preconditioned  # on a slender body ‖r‖ grows a millionfold as the error falls
        return Verdict.GO_ON if norm < seen.convergence.divtol * reference else Verdict.BREAK_DOWN


class Tolerance:
    """The KSP's test must pass, or r must have come down to rounding where the tolerance lies below that."""

    def check(self, seen: Observation) -> Verdict | None:
        if seen.reason > 0:
            claims_nothing = seen.reason == Reason.CONVERGED_ITS or not seen.convergence.has_norm
            return Verdict.END if claims_nothing or seen.is_vouched else None
        if not seen.is_out_of_reach or seen.run.steps < seen.convergence.min_iterations:
            return Verdict.GO_ON
        return Verdict.END if seen.is_vouched else None if seen.norm <= seen.rounding else Verdict.GO_ON


@dataclass(frozen=True)
class ErrorEstimate:
    """x must be as good as that of PETSc's CG with its defaults, which stops at ‖M⁻¹r‖ ≤ rtol ‖M⁻¹b‖.

    That norm follows the error. ‖r‖ need not, since boundary rows can dominate ‖b‖. CG's test costs up to two
    more applications of M⁻¹, so an estimate from the last step is tried first.
    """

    overshoot: float = 5  # CG ends up to a contraction below the tolerance: test_a_kept_factor_overshoots_…
    caution: float = 0.1  # where rounding or penalties hide errors: test_a_kept_factor_beside_…

    def check(self, seen: Observation) -> Verdict | None:
        run, convergence = seen.run, seen.convergence
        if seen.contraction is None and not seen.is_repeat and run.is_augmented:
            return None if self._is_far_below(seen) else Verdict.GO_ON
        if not convergence.is_default:
            return None
        if not self._has_overshot(seen):
            return Verdict.GO_ON
        # Penalty rows dominate the natural norm too, and CG with a fresh PC may well end far below it.
        is_exposed = convergence.uses_natural_norm and (run.has_lagged_pc or seen.is_repeat)
        if not (convergence.uses_true_norm or is_exposed):
            return None
        share = self._share(seen)
        if seen.contraction is None and not seen.is_repeat:  # the user's guess
            return None if not seen.norm or self._is_far_below(seen, 1.0) else Verdict.GO_ON
        if not seen.is_out_of_reach and self.looks_accurate(seen):
            return None
        # Plain CG's ‖M⁻¹r‖ dips before it finds a slow mode; a dip that CG passes by must not end the solve.
        is_strict = seen.is_out_of_reach or not run.is_augmented
        return None if passes_test_of_cg(seen, min(share, 1) if is_strict else share) else Verdict.GO_ON

    def _share(self, seen: Observation) -> float:
        """Of the tolerance, that the error may have."""
        run = seen.run
        if seen.is_last_chance:
            return 1.0
        is_altered = run.is_augmented or run.has_lagged_pc
        may_hide = run.has_fixed_rows or (run.is_augmented and run.contrast > ONE_MATERIAL)
        if may_hide or run.fresh_contraction < FAR_BELOW or (seen.is_out_of_reach and is_altered):
            return self.caution
        return min(2.0, max(1 / self.overshoot, self.overshoot * (seen.contraction or 1.0)))

    def _has_overshot(self, seen: Observation) -> bool:
        """With a strong PC, CG ends far below the tolerance, and Newton's method gains from that."""
        run, convergence = seen.run, seen.convergence
        if seen.contraction is None or seen.is_last_chance or seen.is_out_of_reach:
            return True
        share = self.overshoot * run.fresh_contraction
        if not convergence.uses_true_norm and (run.is_augmented or run.has_fixed_rows):
            share = min(share, self._share(seen))
        return share >= 1 or seen.norm <= max(FAR_BELOW, share) * convergence.target

    def looks_accurate(self, seen: Observation, share: float | None = None) -> bool:
        """Do ‖D⁻¹r‖ and the error meet the tolerance? Before the last step the error was about α M⁻¹r."""
        run = seen.run
        is_slow = not run.is_augmented and run.slowest < SLOW
        if seen.scaling.diagonal is None or (is_slow and run.steps < seen.convergence.max_iterations):
            return False
        if 0 < (seen.contraction or 0) < EPSILON:  # penalty rows have made up the norm, and hide all else
            return False
        sizes, allowed, share = seen.sizes, seen.convergence.allowed_for, share or self._share(seen)
        error = seen.step * (seen.contraction or 0.0)
        return sizes.residual.scaled / 2 <= share * allowed(sizes.rhs.scaled) and (
            2 * error <= share * allowed(sizes.x)
        )

    def _is_far_below(self, seen: Observation, share_of_cg: float | None = None) -> bool:
        """A projection that only just meets the tolerance errs the same way in every solve of a run."""
        convergence = seen.convergence
        share = far_below(convergence.tolerance)
        if seen.norm <= share * convergence.target and (
            not convergence.is_default or self.looks_accurate(seen, share**2)
        ):
            return True
        return passes_test_of_cg(seen, share_of_cg or share)


def passes_test_of_cg(seen: Observation, share: float) -> bool:
    """‖M⁻¹r‖ ≤ share · rtol ‖M⁻¹b‖."""
    norm, reference = seen.preconditioned
    allowed = share * seen.convergence.allowed_for(reference)
    return norm <= allowed and seen.softened <= allowed


def far_below(tolerance: float) -> float:
    """FAR_BELOW, or as far as a projection can get in floating point."""
    return min(1.0, max(FAR_BELOW, 100 * EPSILON / (tolerance or 1)))


@dataclass(frozen=True)
class SlowModes:
    """‖M⁻¹r‖ dips before a slow mode shows. Where our iterates are not CG's, they may dip where CG's do not.

    So a solve without the space goes deeper, and much deeper if stiff parts may float in soft ones.
    """

    depth: float = 0.1  # of the tolerance, for each of the two: test_our_cycle_…
    deepest: float = 1e-5  # once slow modes have shown: test_our_cycle_…

    def are_ruled_out(self, seen: Observation, depth: float | None = None) -> bool:
        """In one material ‖D⁻¹r‖ can stand in for ‖M⁻¹r‖, which a null vector inflates: test_a_free_body_…"""
        allowed = (depth or self.depth) * seen.convergence.allowed_for(seen.sizes.rhs.scaled)
        return 0 < seen.run.contrast <= ONE_MATERIAL and seen.true.scaled <= allowed

    def check(self, seen: Observation) -> Verdict | None:
        run, convergence = seen.run, seen.convergence
        if not convergence.is_default or seen.contraction is None or seen.is_last_chance:
            return None
        if may_be_adrift(seen):
            return Verdict.GO_ON
        may_hide = run.has_fixed_rows or run.contrast > ONE_MATERIAL
        has_own_norm = bool(run.contrast) and not convergence.uses_true_norm
        is_plain = not run.is_augmented
        # A guess from our last answer is better than CG's, so its first steps show less: test_a_kept_pc_in_…
        is_ahead = run.has_guess and run.known_slowest < 3 * SLOW
        is_exposed = has_own_norm or (is_plain and (may_hide or run.has_lagged_pc or is_ahead))
        share = self.depth ** (is_plain + may_hide) if is_exposed else 1.0
        if may_hide:
            slowness = min(run.slowest, run.known_slowest) / SLOW
            if has_own_norm and not convergence.uses_natural_norm:  # ‖M⁻¹r‖ alone: test_an_island_goes_…
                slowness *= self.depth
            share = min(share, max(slowness, self.deepest))
        return Verdict.GO_ON if (share < 1 or is_exposed) and not passes_test_of_cg(seen, share) else None


@dataclass(frozen=True)
class HiddenError:
    """A projection builds x at once, and leaves its rounding in the slow modes, where no norm of r shows it.

    The space does see it there. CG has less of it, since the errors of its many steps partly cancel.
    """

    share: float = 0.3  # of the tolerance: test_rounding_in_the_slow_modes_…
    backtrack: float = (
        10  # a step of this many times x took back a projection, but not its rounding: the same
    )

    def check(self, seen: Observation) -> Verdict | None:
        run = seen.run
        if not (run.is_augmented and seen.convergence.is_default) or run.restarts:
            return None
        allowed = self.share * seen.convergence.relative_target * seen.sizes.x
        is_beyond = seen.error_in_space > allowed > 0
        is_beyond |= run.longest_step > self.backtrack * seen.sizes.x > 0
        return Verdict.RESTART if is_beyond and not seen.is_last_chance else None


@dataclass(frozen=True)
class TrueResidual:
    """Where b − A x can be brought nearer to what was asked for, that comes before an end at the floor."""

    backward: float = 100  # ‖r‖ ≤ this · rtol (‖D x‖ + ‖b‖) holds for CG unasked: test_rows_that_the_…

    def check(self, seen: Observation) -> Verdict | None:
        run, convergence = seen.run, seen.convergence
        if not convergence.uses_true_norm:
            # ‖M⁻¹r‖ is blind to rows with a huge diagonal, where an old basis leaves errors.
            if not (run.is_augmented and convergence.is_default and seen.sizes.terms):
                return None
            allowed = self.backward * max(convergence.tolerance, EPSILON)
            allowed *= seen.sizes.terms + seen.sizes.rhs.plain
            return Verdict.GO_ON if seen.sizes.residual.plain > allowed else None
        if seen.is_accepted:
            return Verdict.RESTART if run.is_augmented and not recurrence_holds(seen) else None
        if seen.gap.plain < convergence.target / 2:
            return Verdict.GO_ON
        is_within_reach = seen.noise.plain < 4 * convergence.target and run.restarts < ATTEMPTS
        return Verdict.RESTART if is_within_reach and not seen.is_last_chance else None


ERROR_ESTIMATE, SLOW_MODES = ErrorEstimate(), SlowModes()
CRITERIA = Failure(), Tolerance(), ERROR_ESTIMATE, SLOW_MODES, HiddenError(), TrueResidual()


def judge(seen: Observation) -> Verdict:
    """The first objection, or else an end. Collective."""
    for criterion in CRITERIA:
        if verdict := criterion.check(seen):
            return verdict
    return Verdict.END
