"""Augmented preconditioned CG, one step at a time. Stage 2, stage 3 and the inner iteration use it.

Algorithm 1 of Carlberg, Forstall and Tuminaro (2016).
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

from ..backend.arrays import Array, dot, inner
from ..backend.vectors import Vector
from .basis import ConjugateBasis
from .operator import Operator

NAN_OR_INF, PC_FAILED = -9, -11  # diverged reasons; petsc4py's names for them depend on the version
Reason = PETSc.KSP.ConvergedReason


class Breakdown(Exception):
    """CG cannot go on. Raised from reduced scalars only, so on all ranks at once."""

    def __init__(self, reason: int) -> None:
        self.reason = reason


class AugmentedCG:
    """Minimises the energy error over `bases` plus a Krylov space, updating `residual` in place.

    Each direction is made A-orthogonal to the bases. With `short`, CG's recurrence does the same for
    the earlier directions; without, the caller appends them to one of the bases. An iteration makes
    two reductions. Like PETSc's CG, it accepts A or M of either sign, but no change of sign.
    """

    def __init__(
        self,
        operator: Operator,
        precondition: Callable[[Vector, Vector], None],
        residual: Vector,
        solution: PETSc.Vec | None,
    ) -> None:
        self._operator, self._collectives = operator, operator.collectives
        # `precondition` is a method of this object's owner; a cycle would hold vectors past the solve.
        self._precondition: Any = weakref.WeakMethod(precondition)
        self.residual, self._solution = residual, solution
        self.direction, self.image, self.preconditioned = (operator.vector() for _ in range(3))
        self.z_norm = math.inf
        self.restart((), short=True)

    def restart(self, bases: Sequence[ConjugateBasis], short: bool) -> None:
        """Forget the recurrence. Call it too after a change to the residual from outside."""
        self.bases, self.short = bases, short
        self.rho = self.gamma = self._previous_rho = self.beta = self.drift = 0.0
        self.alpha: complex = 0.0
        self.coefficients: list[Array] = []
        self._is_preconditioned = False

    @property
    def last_directions(self) -> tuple[Array, Array]:
        """After a step that broke down on its curvature."""
        return self.direction.array, self.preconditioned.array

    def _solve_each(self, joined: Array) -> list[Array]:
        result, start = [], 0
        for basis in self.bases:
            result.append(basis.solve(joined[start : start + basis.size]))
            start += basis.size
        return result

    def _galerkin(self, residual: Array) -> list[Array]:
        """For each basis B, the c with BᴴAB c = Bᴴr."""
        overlaps = (inner(basis.vectors, residual) for basis in self.bases)
        return self._solve_each(self._collectives.sum_arrays(*overlaps))

    def error_in_bases(self, residual: Array) -> float:
        """‖B c‖, the part of the error A⁻¹r that the bases can see."""
        parts = [basis.vectors @ c for basis, c in zip(self.bases, self._galerkin(residual))]
        return self._operator.norm(sum(parts[1:], parts[0]))

    def project(self) -> list[Array]:
        """The Galerkin correction: x <- x + B c, r <- r − A B c. Returns each c."""
        residual = self.residual
        corrections = self._galerkin(residual.array)
        for basis, correction in zip(self.bases, corrections):
            residual.array -= basis.images @ correction
            if self._solution is not None:
                update = self.preconditioned  # which is out of date from here on
                update.assign(basis.vectors @ correction)
                if self._operator.remove_null_space:
                    self._operator.remove_null_space(update.vec)
                self._solution.axpy(1.0, update.vec)
        residual.changed()
        self._is_preconditioned = False
        return corrections

    def precondition(self) -> Vector:
        """z <- M⁻¹ r, with ‖z‖, ρ = rᴴz and the parts c of z in the bases, once for each residual."""
        z = self.preconditioned
        if not self._is_preconditioned:
            self._precondition()(self.residual, z)
            own = dot(z.array, z.array), dot(self.residual.array, z.array)
            summed: Any
            if self.bases:
                overlaps = (inner(basis.images, z.array) for basis in self.bases)
                summed = self._collectives.sum_arrays(*overlaps, own)
                self.coefficients = self._solve_each(summed)
            else:
                summed = self._collectives.sum(*own)
            self.z_norm, self.rho = math.sqrt(summed[-2].real), float(summed[-1].real)
            self._is_preconditioned = True
        return z

    def step(self) -> None:
        z, w, r = self.precondition(), self.image, self.residual
        _require_sign(self.rho, self._previous_rho, Reason.DIVERGED_INDEFINITE_PC)
        self.digits_gained = math.log10(self._previous_rho / self.rho) / 2 if self._previous_rho else 0.0
        self.rho_ratio = self.rho / self._previous_rho if self._previous_rho else 0.0
        self.beta = self.rho_ratio if self.short else 0.0
        if self.beta:
            z.vec.axpy(self.beta, self.direction.vec)  # p <- z + β p, in z's place: aypx takes twice as long
        p = z
        self.direction, self.preconditioned, self._is_preconditioned = p, self.direction, False
        for basis, coefficients in zip(self.bases, self.coefficients):
            p.array -= basis.vectors @ coefficients  # p <- p − B c
            p.changed()
        self._operator.apply_in_iteration(p, w)  # w <- A p

        # pᴴr equals ρ while r is orthogonal to the bases, and is the safe step length when it is not.
        if self.bases:
            gamma, descent = self._collectives.sum(dot(p.array, w.array), dot(p.array, r.array))
        else:
            (gamma,), descent = self._collectives.sum(dot(p.array, w.array)), self.rho
        _require_sign(gamma.real, self.gamma, Reason.DIVERGED_INDEFINITE_MAT)
        self.gamma, self.drift = gamma.real, abs(descent / self.rho - 1)
        self.alpha = descent / self.gamma
        if self._solution is not None:
            self._solution.axpy(self.alpha, p.vec)  # x <- x + α p
        r.vec.axpy(-self.alpha, w.vec)  # r <- r − α w
        self._previous_rho = self.rho


def _require_sign(value: float, previous: float, reason: int) -> None:
    if not math.isfinite(value):
        raise Breakdown(NAN_OR_INF)
    if value == 0 or (previous != 0 and (value < 0) != (previous < 0)):
        raise Breakdown(reason)
