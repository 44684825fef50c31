"""The stopping rule. Every Krylov method ends through `check`, which reads values and changes nothing.

docs/convergence.md states it in ten lines, and the numbers here are theirs. A constant names the test in
tests/solver that fails without it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backend.arrays import EPSILON
from .cg import NAN_OR_INF, Reason
from .values import Point, Values

FAR_BELOW = 1e-3  # of the tolerance, for an end without a step: test_a_slow_transient_…
OVERSHOOT = 5  # CG ends up to a contraction below the tolerance: test_a_kept_factor_overshoots_…
CAUTION = 0.1  # of the tolerance, for each thing that may hide an error: test_our_cycle_…
SLOW = 0.03  # a Rayleigh quotient of M⁻¹A below which a step says little of the error: test_a_dip_…
DEEPEST = 1e-5  # of the tolerance, once slow modes have shown: test_our_cycle_…
ONE_MATERIAL = 300  # contrast of the diagonal up to which no stiff part can float: test_our_cycle_…
MISSED = 0.3  # of the tolerance, for an error that the recurrence misses: test_rounding_in_the_slow_modes_…
BACKTRACK = 10  # a step of so many times ‖x‖ has undone a projection, but not its rounding: that test too
BACKWARD = 100  # ‖r‖ ≤ this · rtol (‖D x‖ + ‖b‖) holds for CG unasked: test_rows_that_the_…
ATTEMPTS = 2  # restarts from b − A x before less is asked: test_a_tolerance_within_the_noise_…
MARGIN = 10  # on one product's rounding, since each step adds some: test_matrix_free_newton_…
HIGHEST_FLOOR = 0.1  # of ‖b‖: test_a_floor_as_high_as_b_…


class Status(NamedTuple):
    """A converged reason, or 0 to go on. With `restarts`, the method should go on from b − A x."""

    reason: int = 0
    restarts: bool = False


GO_ON, RESTART = Status(), Status(restarts=True)


def check(v: Values) -> Status:
    """Collective, since the values are measured on demand."""
    if v.point is Point.PROJECTION and not _is_worth_a_look(v):
        return GO_ON
    if v.reason < 0 or not math.isfinite(v.norm):  # 1
        return _failure(v)
    if v.reason == Reason.CONVERGED_ITS or not v.test.has_norm:  # 2
        return Status(v.reason)
    if not (v.is_known_good or _meets_tolerance(v)):  # 3
        return GO_ON
    if not (v.is_known_good or _is_as_accurate_as_cg(v)):  # 4 to 7
        return GO_ON
    if v.point.is_of_cg and not v.is_known_good and (objection := _objection_to_recurrence(v)):  # 8
        return objection
    if v.point is Point.GCR and _gcr_has_lost_the_residual(v):  # 8
        return RESTART
    return Status(v.reason or int(Reason.CONVERGED_RTOL)) if _true_residual_agrees(v) else RESTART  # 9, 10


def far_below(tolerance: float) -> float:
    """FAR_BELOW, or as far as a projection can get in floating point."""
    return min(1.0, max(FAR_BELOW, 100 * EPSILON / (tolerance or 1)))


def _is_worth_a_look(v: Values) -> bool:
    share = 1.0 if v.is_repeat else far_below(v.test.tolerance)
    return v.norm <= share * v.test.target and not v.test.min_iterations


def _failure(v: Values) -> Status:
    """On a slender body ‖r‖ grows a millionfold as the error falls, so ‖M⁻¹r‖ must show a divergence."""
    if v.reason == Reason.DIVERGED_DTOL and math.isfinite(v.norm):
        if not v.point.is_of_cg:
            return GO_ON
        if v.test.is_guarded and v.preconditioned[0] < v.test.divtol * v.preconditioned[1]:
            return GO_ON
    return Status(v.reason if v.reason < 0 else NAN_OR_INF)


def _meets_tolerance(v: Values) -> bool:
    if v.point.is_stall or (v.point is Point.BEST and v.test.uses_true_norm):
        return v.test.is_default  # b − A x decides
    is_at_floor = v.point.is_of_cg and v.is_below_rounding and v.norm <= v.rounding
    return v.reason > 0 or (is_at_floor and v.course.iterations >= v.test.min_iterations)


# Is the error no larger than that of PETSc's CG with its defaults?


def _passes_cg_test(v: Values, share: float) -> bool:
    """‖M⁻¹r‖ ≤ share · rtol ‖M⁻¹b‖. That norm follows the error, while boundary rows can dominate ‖b‖."""
    norm, reference = v.preconditioned
    allowed = share * v.test.allowed_for(reference)
    return norm <= allowed and v.preconditioned_as_if_fresh <= allowed


def _last_step_was_small(v: Values, share: float) -> bool:
    """Spares CG's test, which costs up to two applications. Before that step the error was about α M⁻¹r."""
    is_slow = not v.is_augmented and v.course.slowest < SLOW
    if not v.has_diagonal or (is_slow and v.course.iterations < v.test.max_iterations):
        return False
    if 0 < v.contraction < EPSILON:  # penalty rows have made up the norm, and hide all else
        return False
    sizes, allowed, error = v.sizes, v.test.allowed_for, v.step * v.contraction
    return sizes.residual.scaled / 2 <= share * allowed(sizes.rhs.scaled) and 2 * error <= share * allowed(
        sizes.x
    )


def _scaled_residual_is_small(v: Values, share: float) -> bool:
    """In one material ‖D⁻¹r‖ can stand in for ‖M⁻¹r‖, which a null vector inflates: test_a_free_body_…"""
    return 0 < v.contrast <= ONE_MATERIAL and v.true.scaled <= share * v.test.allowed_for(v.sizes.rhs.scaled)


def _is_as_accurate_as_cg(v: Values) -> bool:
    test, point = v.test, v.point
    if point is Point.PROJECTION and not v.is_repeat:
        return _is_far_below(v, far_below(test.tolerance))
    if not test.is_default:
        return True
    if not point.is_of_cg:
        return _is_accurate_without_cg(v)
    # Penalty rows dominate the natural norm too, and CG with a fresh PC may well end far below it.
    is_norm_enough = not (test.uses_true_norm or (test.uses_natural_norm and (v.lag or v.is_repeat)))
    if point is Point.GUESS:
        return is_norm_enough or not v.norm or _is_far_below(v, 1.0)
    if v.is_last_chance:
        return is_norm_enough or _error_is_small(v)
    if v.is_repeat:  # what hides an error can hide a change of the load too: test_a_load_that_moves_…
        may_end = is_norm_enough or _error_is_small(v)
        return may_end and (not _may_hide_errors(v) or _rules_out_slow_modes(v))
    return _has_overshot(v) and (is_norm_enough or _error_is_small(v)) and _rules_out_slow_modes(v)


def _is_accurate_without_cg(v: Values) -> bool:
    test, point, is_at_limit = v.test, v.point, v.course.iterations >= v.test.max_iterations
    if point is Point.BEST:
        return not test.uses_true_norm or _passes_cg_test(v, 1.0)
    if point.is_stall:
        is_last = point is Point.LAST_STALL
        if v.true.scaled <= MARGIN * v.noise.scaled or _scaled_residual_is_small(
            v, 1 if is_last else CAUTION
        ):
            return True
        # Where r is all rounding, M⁻¹r scatters: test_a_run_of_gmres_that_gains_nothing_near_the_floor…
        if is_last and v.true.plain <= v.noise.plain and _passes_cg_test(v, MARGIN):
            return True
        # A null vector leaves only ‖r‖ to go by.
        return point is not Point.STALL and (_passes_cg_test(v, 1.0) or (is_last and v.finds_null_vector))
    if point is Point.FACTOR and not test.uses_true_norm:
        # A factor that only just meets the tolerance is inexact, and a step is cheap: test_a_factor_of_…
        return is_at_limit or v.norm <= far_below(test.tolerance) * test.target
    if point in (Point.GCR, Point.FALLBACK) and not is_at_limit:
        # Such an M underrates the error: test_an_unsymmetric_strip_…
        share = CAUTION * CAUTION ** (point is Point.GCR and _may_hide_errors(v))
        if (errors := v.errors_by_field) is not None:  # a norm of the whole would mix their units
            return max(errors, default=0) <= share * max(test.relative_target, EPSILON)
        return _last_step_was_small(v, share) or _passes_cg_test(v, share)
    return _last_step_was_small(v, _share(v)) or _passes_cg_test(v, 1.0)


def _is_far_below(v: Values, share_for_cg: float) -> bool:
    """A projection that only just meets the tolerance errs the same way in every solve of a run."""
    share = far_below(v.test.tolerance)
    if v.norm <= share * v.test.target and (not v.test.is_default or _last_step_was_small(v, share**2)):
        return True
    return _passes_cg_test(v, share_for_cg)


def _may_hide_errors(v: Values) -> bool:
    return bool(v.course.has_penalty_rows or v.contrast > ONE_MATERIAL)


def _share(v: Values) -> float:
    """Of the tolerance, that the error may have."""
    if v.is_last_chance:
        return 1.0
    may_hide = v.course.has_penalty_rows or (v.is_augmented and v.contrast > ONE_MATERIAL)
    if may_hide or v.fresh_contraction < FAR_BELOW or (v.is_below_rounding and (v.is_augmented or v.lag)):
        return CAUTION
    return min(2.0, max(1 / OVERSHOOT, OVERSHOOT * (v.contraction or 1.0)))


def _error_is_small(v: Values) -> bool:
    share = _share(v)
    if not v.is_below_rounding and _last_step_was_small(v, share):
        return True
    # Plain CG's ‖M⁻¹r‖ dips before it finds a slow mode; a dip that CG passes by must not end the solve.
    return _passes_cg_test(v, share if v.is_augmented and not v.is_below_rounding else min(share, 1))


def _has_overshot(v: Values) -> bool:
    """With a strong PC, CG ends far below the tolerance, and Newton's method gains from that."""
    share = OVERSHOOT * v.fresh_contraction
    if not v.test.uses_true_norm and (v.is_augmented or v.course.has_penalty_rows):
        share = min(share, _share(v))
    return v.is_below_rounding or share >= 1 or v.norm <= max(FAR_BELOW, share) * v.test.target


def _rules_out_slow_modes(v: Values) -> bool:
    """‖M⁻¹r‖ dips before a slow mode shows. Where our iterates are not CG's, they may dip elsewhere."""
    if _may_lack_supports(v):
        return False
    course, is_plain = v.course, not v.is_augmented
    may_hide = _may_hide_errors(v)
    has_own_norm = bool(v.contrast) and not v.test.uses_true_norm
    # A guess from our last answer is better than CG's, so its first steps show less: test_a_kept_pc_in_…
    is_ahead = v.has_guess and course.known_slowest < 3 * SLOW
    differs = has_own_norm or (is_plain and (may_hide or bool(v.lag) or is_ahead))
    share = CAUTION**is_plain * CAUTION**may_hide if differs else 1.0
    if may_hide:
        slowness = min(course.slowest, course.known_slowest) / SLOW
        if v.contrast:  # test_an_island_goes_…, test_a_stiff_island_…
            slowness *= CAUTION
            if v.point is Point.STEP and v.step * v.contraction > CAUTION * v.test.allowed_for(v.sizes.x):
                return False  # x still moves: test_a_long_step_…
        share = min(share, max(slowness, DEEPEST))
    return (share == 1 and not differs) or _passes_cg_test(v, share)


# Does b − A x bear the end out?


def _objection_to_recurrence(v: Values) -> Status | None:
    """Where b − A x can be brought nearer to what was asked for, that comes before an end at the floor."""
    test, is_guarded_space = v.test, v.is_augmented and v.test.is_default
    if test.is_default and not (v.course.restarts or v.is_last_chance) and _rounding_has_left_an_error(v):
        return RESTART
    if not test.uses_true_norm:  # ‖M⁻¹r‖ is blind to rows with a huge diagonal, where a basis leaves errors
        if not (is_guarded_space and v.sizes.terms):
            return None
        allowed = BACKWARD * max(test.tolerance, EPSILON) * (v.sizes.terms + v.sizes.rhs.plain)
        return GO_ON if v.sizes.residual.plain > allowed else None
    if v.true_residual_passes:
        return RESTART if v.is_augmented and not _recurrence_holds(v) else None
    if v.gap.plain < test.target / 2:
        return GO_ON
    is_within_reach = v.noise.plain < 4 * test.target and v.course.restarts < ATTEMPTS
    return RESTART if is_within_reach and not v.is_last_chance else None


def _gcr_has_lost_the_residual(v: Values) -> bool:
    """Penalty rows can hide a gap from the test: test_gcr_accepts_no_x_…"""
    if _may_hide_errors(v) and (not v.course.restarts or _exceeds_its_share(v, v.preconditioned_gap)):
        return True
    return not _recurrence_holds(v)


def _rounding_has_left_an_error(v: Values) -> bool:
    """It lies in the slow modes, where b − A x hardly shows it, but the space or M⁻¹ does."""
    if v.is_augmented:
        return _exceeds_its_share(v, v.error_in_space) or v.course.longest_step > BACKTRACK * v.sizes.x > 0
    # test_a_first_solve_at_a_high_contrast_…
    return v.contrast > ONE_MATERIAL and _exceeds_its_share(v, v.preconditioned_gap)


def _exceeds_its_share(v: Values, missed_error: float) -> bool:
    return missed_error > MISSED * v.test.relative_target * v.sizes.x > 0


def _true_residual_agrees(v: Values) -> bool:
    if v.test.uses_true_norm:
        return v.true_residual_passes or _is_rounding(v, v.true.plain)
    if v.course.is_fallback:  # an indefinite M gives no norm to rely on
        return v.true.plain <= v.test.allowed_for(v.sizes.rhs.plain) or _is_rounding(v, v.true.plain)
    holds = v.point.has_true_residual or not v.course.has_own_residual or _recurrence_holds(v)
    return holds and not (has_blown_up(v) or _may_lack_supports(v))


def _recurrence_holds(v: Values) -> bool:
    """Is its gap from b − A x too small to matter, or all rounding? A gap can hide in rows of any size."""
    gap, rtol = v.gap, v.test.relative_target
    plain, scaled = (max(own, rtol * rhs) / 2 for own, rhs in zip(v.sizes.residual, v.sizes.rhs))
    return (gap.scaled <= scaled or gap.scaled <= MARGIN * v.noise.scaled) and (
        gap.plain <= plain or _is_rounding(v, gap.plain)
    )


def _is_rounding(v: Values, residual: float) -> bool:
    """Rounding grows with x, so x must not be a null vector: test_an_x_that_has_…"""
    margin = max(MARGIN, math.sqrt(v.course.iterations) * v.is_last_chance)  # no restart can follow
    if not residual <= margin * v.noise.plain:
        return False
    if not residual <= HIGHEST_FLOOR * v.sizes.rhs.plain:  # as in unloaded rows with large units
        return v.is_small_in_any_units
    energy, terms = v.energies(v.true_residual)
    return bool(energy >= EPSILON * terms)


def has_blown_up(v: Values) -> bool:
    """A factor of a singular matrix makes M⁻¹b huge, and any r passes: test_a_body_that_loses_…"""
    energy, terms = v.energies(v.residual)
    return energy < MARGIN**2 * EPSILON * terms and not v.true.plain <= HIGHEST_FLOOR * v.sizes.rhs.plain


def _may_lack_supports(v: Values) -> bool:
    """Beside stiff inclusions ‖M⁻¹r‖ does not show that, but ‖r‖ > ‖b‖ does: test_a_stiff_…"""
    if not (
        v.test.is_default and v.contrast > ONE_MATERIAL and v.sizes.residual.plain > v.sizes.rhs.plain > 0
    ):
        return False
    return not (v.sizes.residual.plain <= MARGIN * EPSILON * v.sizes.terms and v.is_small_in_any_units)
