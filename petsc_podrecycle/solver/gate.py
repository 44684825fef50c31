"""The one place that gives a positive converged reason, and the rounding floor."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backend.arrays import EPSILON
from .cg import Reason
from .observation import Observation

NEGATIVE_CURVATURE = 5  # petsc4py's name for it depends on the version
ONE_MATERIAL = 300  # contrast of the diagonal up to which no stiff part can float: test_our_cycle_…


def gate(seen: Observation) -> int:
    """The reason for which the solve ends here, or 0 if b − A x does not bear an end out. Collective."""
    convergence = seen.convergence
    if seen.reason == Reason.DIVERGED_INDEFINITE_MAT:  # these two claim nothing of x, and come on request
        return NEGATIVE_CURVATURE * convergence.accepts_negative_curvature
    if seen.reason == Reason.CONVERGED_ITS or not convergence.has_norm:
        return seen.reason
    if convergence.uses_true_norm:
        stands = seen.is_accepted or FLOOR.covers(seen, seen.true.plain)
    elif seen.run.has_fallen_back:  # an indefinite M gives no norm to rely on
        stands = seen.true.plain <= convergence.allowed_for(seen.sizes.rhs.plain) or FLOOR.covers(
            seen, seen.true.plain
        )
    else:
        stands = not seen.run.is_private or seen.is_fresh or recurrence_holds(seen)
        stands = stands and not (FLOOR.has_blown_up(seen) or may_be_adrift(seen))
    return (seen.reason or int(Reason.CONVERGED_RTOL)) if stands else 0


def may_be_adrift(seen: Observation) -> bool:
    """Beside stiff inclusions ‖M⁻¹r‖ does not show a lack of supports, but ‖r‖ > ‖b‖ does: test_a_stiff_…"""
    is_exposed = seen.convergence.is_default and seen.run.contrast > ONE_MATERIAL
    if not (is_exposed and seen.sizes.residual.plain > seen.sizes.rhs.plain > 0):
        return False
    is_rounding = seen.sizes.residual.plain <= FLOOR.margin * EPSILON * seen.sizes.terms
    return not (is_rounding and seen.is_small_in_any_units)


def recurrence_holds(seen: Observation) -> bool:
    """Is its gap from b − A x too small to matter, or all rounding? A gap can hide in rows of any size."""
    sizes, gap, rtol = seen.sizes, seen.gap, seen.convergence.relative_target
    harmless = [max(own, rtol * rhs) / 2 for own, rhs in zip(sizes.residual, sizes.rhs)]
    if gap.plain <= harmless[0] and gap.scaled <= harmless[1]:
        return True
    return gap.scaled <= max(harmless[1], FLOOR.margin * seen.noise.scaled) and (
        gap.plain <= harmless[0] or FLOOR.covers(seen, gap.plain)
    )


@dataclass(frozen=True)
class Floor:
    """The residual that rounding leaves. It grows with x, so x must first show that it has not blown up."""

    margin: float = 10  # on one product's noise, since each step adds some: test_matrix_free_newton_…
    fall: float = 0.1  # the floor is at most this share of ‖b‖: test_a_floor_as_high_as_b_…
    curvature: float = 1  # |xᴴAx| / xᴴ|D|x in ε, below which x is a null vector: test_an_x_that_has_…

    def has_blown_up(self, seen: Observation) -> bool:
        """A factor of a singular matrix makes M⁻¹b huge, and any r passes: test_a_body_that_loses_…"""
        energy, terms = seen.energies(seen.residual)
        is_null_vector = energy < self.margin**2 * EPSILON * terms
        return is_null_vector and not seen.true.plain <= self.fall * seen.sizes.rhs.plain

    def covers(self, seen: Observation, residual: float) -> bool:
        margin = max(self.margin, math.sqrt(seen.run.steps) * seen.is_last_chance)  # no restart can follow
        if not residual <= margin * seen.noise.plain:
            return False
        if not residual <= self.fall * seen.sizes.rhs.plain:  # as in unloaded rows with large units
            return seen.is_small_in_any_units
        energy, terms = seen.energies(seen.true_residual)
        return bool(energy >= self.curvature * EPSILON * terms)


FLOOR = Floor()
