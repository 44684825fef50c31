"""What the stopping rule knows at one point of a solve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend.arrays import EPSILON, Array
from .convergence import Convergence
from .iteration import Conditions, Iteration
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


@dataclass(frozen=True)
class Observation:
    """Valid until x moves. The properties measure on demand, collectively, and leave x and r alone.

    Attributes
    ----------
    residual, norm
        By the recurrence; `norm` is in the KSP's norm. `is_fresh` if `residual` is b − A x itself.
    reason
        What the KSP's convergence test made of `norm`.
    contraction, step
        Of `norm`, and α ‖M⁻¹r‖, in the step that led here. None and 0 if there was no step.
    rounding
        ε ‖D x‖, a few steps ago.
    is_repeat
        The system is a multiple of the last one.
    is_vouched
        So are x and its true residual.
    """

    _iteration: Iteration
    run: Conditions
    convergence: Convergence
    scaling: Scaling
    residual: Array
    norm: float
    reason: int
    contraction: float | None = None
    step: float = 0.0
    rounding: float = 0.0
    is_fresh: bool = False
    is_repeat: bool = False
    is_vouched: bool = False

    def norms(self, vector: Array) -> Norms:
        squares = self._iteration.operator.square(vector), self.scaling.square(vector)
        return Norms(*map(math.sqrt, self._iteration.operator.collectives.sum(*squares)))

    @cached_property
    def sizes(self) -> Sizes:
        operator, scaling, x = self._iteration.operator, self.scaling, self._iteration.x
        own = [
            square(vector)
            for vector in (self.residual, x.rhs)
            for square in (operator.square, scaling.square)
        ]
        norms = [
            *map(
                math.sqrt, operator.collectives.sum(*own, operator.square(x.values), scaling.terms(x.values))
            )
        ]
        return Sizes(Norms(*norms[:2]), Norms(*norms[2:4]), *norms[4:])

    @cached_property
    def true_residual(self) -> Array:
        """b − A x, by the user's own matrix."""
        return self.residual if self.is_fresh else self._iteration.true_residual()

    @cached_property
    def true(self) -> Norms:
        return self.norms(self.true_residual)

    @cached_property
    def gap(self) -> Norms:
        """Between b − A x and the recurrence."""
        return self.norms(self.true_residual - self.residual)

    @cached_property
    def noise(self) -> Norms:
        """How well b − A x can be known: the rounding of x and b, and the measured error of a product."""
        sizes, x = self.sizes, self._iteration.x.values
        measured = self.norms(self._iteration.operator.rounding_noise(x))
        return Norms(
            measured.plain + EPSILON * (sizes.terms + sizes.rhs.plain),
            measured.scaled + EPSILON * (sizes.x * bool(sizes.terms) + sizes.rhs.scaled),
        )

    @cached_property
    def is_accepted(self) -> bool:
        """Does the KSP's test pass ‖b − A x‖? The user's own is not asked again for a difference of 1%."""
        true, convergence = self.true.plain, self.convergence
        near = 1.0 if convergence.is_default or self.norm <= convergence.target < true else 1.01
        if self.reason > 0 and true <= near * self.norm:
            return True
        return convergence.test(max(1, self.run.steps), true) > 0

    @cached_property
    def preconditioned(self) -> tuple[float, float]:
        """‖M⁻¹r‖ and ‖M⁻¹b‖, which PETSc's CG compares by default. The next step reuses M⁻¹r."""
        iteration = self._iteration
        reference, cg = iteration.preconditioned_rhs_norm(), iteration.cg
        cg.precondition()
        if self.run.contrast or self.run.has_lagged_pc:
            # M⁻¹b stands for x. A part of M that is old, or nearly singular as A is indefinite, inflates it.
            reference = min(reference, self.sizes.x)
        return cg.z_norm, reference or cg.z_norm  # b = 0 with a guess

    @cached_property
    def finds_null_vector(self) -> bool:
        """Is M⁻¹r one? A PC for a singular matrix magnifies that part, which no step can remove from r."""
        iteration, operator = self._iteration, self._iteration.operator
        z = iteration.cg.precondition().array.copy()
        for _ in range(SHARPENINGS):
            image = operator.image_of(z)
            energy, terms = operator.collectives.sum(np.vdot(z, image).real, self.scaling.energy(z))
            if abs(energy) < NULL * terms:
                return True
            z -= iteration.preconditioned(image)
        return False

    @property
    def softened(self) -> float:
        """‖M⁻¹r‖ as a fresh PC would make it, which gives more weight to the rows that have softened."""
        iteration, drift = self._iteration, self._iteration.preconditioner.state.drift
        if drift is None or not self.run.has_lagged_pc:
            return self.preconditioned[0]
        softening = np.exp(np.maximum(drift.mean - drift.by_row, 0))  # D₀ / D over its geometric mean
        return iteration.operator.norm(softening * iteration.cg.precondition().array)

    @property
    def error_in_space(self) -> float:
        """Of x, which the recurrence has missed."""
        return self._iteration.cg.error_in_bases(self.true_residual - self.residual)

    def energies(self, residual: Array) -> tuple[float, float]:
        """|xᴴA x| by this residual, and xᴴ D x."""
        x, collectives = self._iteration.x, self._iteration.operator.collectives
        energy, terms = collectives.sum(
            np.vdot(x.values, x.rhs - residual).real, self.scaling.energy(x.values)
        )
        return abs(energy), terms

    @cached_property
    def is_small_in_any_units(self) -> bool:
        """Is ‖D^(-1/2) r‖ far below the like norm of b, for an x that is far from a null vector?"""
        collectives, rhs = self._iteration.operator.collectives, self._iteration.x.rhs
        left, first = collectives.sum(*map(self.scaling.balanced, (self.true_residual, rhs)))
        energy, terms = self.energies(self.true_residual)
        return bool(left < FAR**2 * first and energy > EPSILON / FAR * terms)

    @property
    def is_out_of_reach(self) -> bool:
        """Rounding x alone leaves more than the tolerance: at least a tenth of ε ‖D x‖."""
        return self.convergence.is_guarded and self.rounding / 10 > self.convergence.target

    @property
    def is_last_chance(self) -> bool:
        """Going further than CG must not lose its answer, so no more is asked now than it asks."""
        return self.run.steps >= self.convergence.max_iterations or self.run.has_broken_down
