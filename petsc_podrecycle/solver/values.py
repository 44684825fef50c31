"""The values that the stopping rule reads. They are measured on demand, and leave x and r alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend.arrays import EPSILON, Array
from .convergence import Convergence
from .iterate import Iterate
from .scaling import Scaling

NULL = 1e-13  # a Rayleigh quotient of D⁻¹A that is all rounding
FAR = 1e-4
SHARPENINGS = 5  # steps z <- z − M⁻¹A z, which leave the null vectors and damp all else


class Norms(NamedTuple):
    """‖r‖ sees the rows with a large diagonal D, ‖D⁻¹r‖ those with a small one."""

    plain: float
    scaled: float


class Sizes(NamedTuple):
    """Of the vectors of a solve. `terms` is ‖D x‖, the size of what cancels in A x."""

    residual: Norms
    rhs: Norms
    x: float
    terms: float


class Point(Enum):
    """What has led to x."""

    GUESS = auto()  # the user's
    REPEAT = auto()  # the last answer, times the factor between the two systems
    PROJECTION = auto()  # on the space
    STEP = auto()  # of CG
    BREAKDOWN = auto()  # of CG
    BEST = auto()  # an earlier iterate of CG, once the iterations are spent
    FACTOR = auto()  # a solve with a fresh one
    GCR = auto()  # a step of that
    FALLBACK = auto()  # a step of MINRES or GMRES
    STALL = auto()  # a look on its way, since rounding may keep the goal out of reach
    FULL_STALL = auto()  # b − A x no longer falls
    LAST_STALL = auto()  # and nothing stronger can be had

    @property
    def is_of_cg(self) -> bool:
        return self in (Point.GUESS, Point.REPEAT, Point.PROJECTION, Point.STEP, Point.BREAKDOWN)

    @property
    def is_stall(self) -> bool:
        return self in (Point.STALL, Point.FULL_STALL, Point.LAST_STALL)

    @property
    def has_true_residual(self) -> bool:
        """Else r comes from a recurrence."""
        return self not in (Point.PROJECTION, Point.STEP, Point.BREAKDOWN, Point.BEST, Point.GCR)


class Values:
    """Valid until x moves. `reason` is what the KSP's test made of `norm`. The properties are collective."""

    step = contraction = 0.0  # α ‖M⁻¹r‖ in the step that led here, and the fall of `norm` in it
    is_repeat = False  # the system is a multiple of the last one
    is_known_good = False  # x has passed for that system, or r has vanished

    def __init__(
        self,
        x: Iterate,
        test: Convergence,
        scaling: Scaling,
        point: Point,
        norm: float,
        reason: int,
        rounding: float,
    ) -> None:
        self._x, self._operator, self._scaling, state = x, x.operator, scaling, x.preconditioner.state
        self.test, self.point, self.norm, self.reason = test, point, norm, reason
        self.rounding, self.course, self.residual = rounding, x.course, x.work.r.array  # the first is ε ‖D x‖
        self.is_augmented, self.has_guess = bool(x.work.bases), x.guess is not None
        self.contrast, self.lag, self.has_diagonal = state.contrast, state.lag, scaling.diagonal is not None
        self.fresh_contraction = state.lag.fresh_contraction if state.lag else 1.0

    def _later_norms(self, vector: Array) -> Callable[[], Norms]:
        squares = self._operator.collectives.later(
            self._operator.square(vector), self._scaling.square(vector)
        )
        return lambda: Norms(*map(math.sqrt, squares()))

    def norms(self, vector: Array) -> Norms:
        return self._later_norms(vector)()

    @cached_property
    def sizes(self) -> Sizes:
        square, scaling, x = self._operator.square, self._scaling, self._x
        own = [each(vector) for vector in (self.residual, x.rhs) for each in (square, scaling.square)]
        norms = [
            *map(math.sqrt, self._operator.collectives.sum(*own, square(x.values), scaling.terms(x.values)))
        ]
        return Sizes(Norms(*norms[:2]), Norms(*norms[2:4]), *norms[4:])

    @cached_property
    def true_residual(self) -> Array:
        """b − A x, by the user's own matrix."""
        return self.residual if self.point.has_true_residual else self._x.true_residual()

    @cached_property
    def _difference(self) -> Array:
        return np.asarray(self.true_residual - self.residual)

    @cached_property
    def _true(self) -> Callable[[], Norms]:
        return self._later_norms(self.true_residual)

    @cached_property
    def _gap(self) -> Callable[[], Norms]:
        return self._later_norms(self._difference)

    @property
    def true(self) -> Norms:
        return self._true()

    @property
    def gap(self) -> Norms:
        """Between b − A x and the recurrence."""
        return self._gap()

    @cached_property
    def noise(self) -> Norms:
        """How well b − A x can be known: the rounding of x and b, and the measured error of a product."""
        sizes, x = self.sizes, self._x.values
        measured = self.norms(self._operator.rounding_noise(x))
        return Norms(
            measured.plain + EPSILON * (sizes.terms + sizes.rhs.plain),
            measured.scaled + EPSILON * (sizes.x * bool(sizes.terms) + sizes.rhs.scaled),
        )

    @cached_property
    def true_residual_passes(self) -> bool:
        """Does the KSP's test pass ‖b − A x‖? The user's own is not asked again for a difference of 1%."""
        true, test = self.true.plain, self.test
        near = 1.0 if test.is_default or self.norm <= test.target < true else 1.01
        if self.reason > 0 and true <= near * self.norm:
            return True
        return test.test(max(1, self.course.iterations), true) > 0

    @cached_property
    def preconditioned(self) -> tuple[float, float]:
        """‖M⁻¹r‖ and ‖M⁻¹b‖, which PETSc's CG compares by default. The next step reuses M⁻¹r."""
        reference, work = self._x.preconditioned_rhs_norm(), self._x.work
        work.precondition()
        if self.contrast or self.lag:
            # M⁻¹b stands for x. A part of M that is old, or nearly singular as A is indefinite, inflates it.
            reference = min(reference, self.sizes.x)
        return work.z_norm, reference or work.z_norm  # b = 0 with a guess

    @cached_property
    def finds_null_vector(self) -> bool:
        """Is M⁻¹r one? A PC for a singular matrix magnifies that part, which no step can remove from r."""
        operator, z = self._operator, self._x.work.precondition().array.copy()
        for _ in range(SHARPENINGS):
            image = operator.image_of(z)
            energy, terms = operator.collectives.sum(np.vdot(z, image).real, self._scaling.energy(z))
            if abs(energy) < NULL * terms:
                return True
            z -= self._x.preconditioned(image)
        return False

    @property
    def preconditioned_as_if_fresh(self) -> float:
        """‖M⁻¹r‖ as a fresh PC would make it, which gives more weight to the rows that have softened."""
        if self.lag is None or (drift := self.lag.drift) is None:
            return self.preconditioned[0]
        softening = np.exp(np.maximum(drift.mean - drift.by_row, 0))  # D₀ / D over its geometric mean
        return self._operator.norm(softening * self._x.work.precondition().array)

    @property
    def error_in_space(self) -> float:
        """Of x, which the recurrence has missed."""
        _ = self._true, self._gap  # the rule asks for these next, so they ride along
        return self._x.work.error_in_bases(self._difference)

    @property
    def preconditioned_gap(self) -> float:
        """‖M⁻¹(b − A x − r)‖, which stands for that error where there is no space."""
        return self._operator.norm(self._x.preconditioned(self._difference))

    def energies(self, residual: Array) -> tuple[float, float]:
        """|xᴴA x| by this residual, and xᴴ D x."""
        x, collectives = self._x, self._operator.collectives
        energy, terms = collectives.sum(
            np.vdot(x.values, x.rhs - residual).real, self._scaling.energy(x.values)
        )
        return abs(energy), terms

    @cached_property
    def is_small_in_any_units(self) -> bool:
        """Is ‖D^(-1/2) r‖ far below the like norm of b, for an x that is far from a null vector?"""
        collectives, rhs = self._operator.collectives, self._x.rhs
        left, first = collectives.sum(*map(self._scaling.balanced, (self.true_residual, rhs)))
        energy, terms = self.energies(self.true_residual)
        return bool(left < FAR**2 * first and energy > EPSILON / FAR * terms)

    @property
    def errors_by_field(self) -> list[float] | None:
        """‖M⁻¹r‖ / ‖x‖ in each field, unless that error is all rounding of the other. None for one field."""
        known = self._operator.known
        if known is None or known.is_second is None or known.diagonal is None:
            return None
        squares = abs(self._x.work.precondition().array) ** 2, abs(self._x.values) ** 2
        terms = (weights * each for weights in (1, known.diagonal.scales) for each in squares)
        sums = self._operator.collectives.sum_arrays(
            *(np.bincount(known.is_second, each, 2) for each in terms)
        )
        errors, sizes, energies, of_x = np.sqrt(sums).reshape(4, 2)
        return [errors[i] / sizes[i] for i in (0, 1) if sizes[i] and energies[i] > EPSILON * of_x[1 - i]]

    @property
    def has_vanished(self) -> bool:
        left, first = map(self.norms, (self.residual, self._x.first_residual))
        return all(now <= EPSILON**2 * then for now, then in zip(left, first))

    @property
    def is_below_rounding(self) -> bool:
        """Rounding x alone leaves more than the tolerance: at least a tenth of ε ‖D x‖."""
        return self.test.is_guarded and self.rounding / 10 > self.test.target

    @property
    def is_last_chance(self) -> bool:
        """Going further than CG must not lose its answer, so no more is asked now than it asks."""
        return self.course.iterations >= self.test.max_iterations or self.course.has_broken_down
