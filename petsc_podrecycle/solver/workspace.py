"""The vectors that the Krylov methods share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

from ..backend.arrays import Array, dot, inner
from ..backend.vectors import Vector
from .basis import ConjugateBasis
from .operator import Operator


class Workspace:
    """x, its residual r, z = M⁻¹r, and the `bases` to which r is kept orthogonal. Collective."""

    def __init__(
        self, operator: Operator, apply: Callable[[Vector, Vector], None], solution: PETSc.Vec | None
    ) -> None:
        self.operator, self.apply, self.x = operator, apply, solution
        self.r, self.z = operator.vector(), operator.vector()
        self.bases: Sequence[ConjugateBasis] = ()
        self.has_z = False  # for the present r
        self.r_norm: float | None = None  # if the last step has told it
        self.z_norm, self.rho, self.z_in_bases = math.inf, 0.0, list[Array]()

    def start(self, residual: Array | None = None, bases: Sequence[ConjugateBasis] = ()) -> None:
        if residual is not None:
            self.r.assign(residual)
        self.bases, self.has_z, self.z_in_bases, self.r_norm = bases, False, [], None

    def precondition(self) -> Vector:
        """z <- M⁻¹r, with ‖z‖, ρ = rᴴz and z's parts in the bases, by one reduction. Once for each r."""
        z, collectives = self.z, self.operator.collectives
        if not self.has_z:
            self.apply(self.r, z)
            own = dot(z.array, z.array), dot(self.r.array, z.array)
            summed: Any
            if self.bases:
                summed = collectives.sum_arrays(*(inner(basis.images, z.array) for basis in self.bases), own)
                self.z_in_bases = self._solve_each(summed)
            else:
                summed = collectives.sum(*own)
            self.z_norm, self.rho, self.has_z = math.sqrt(summed[-2].real), float(summed[-1].real), True
        return z

    def _solve_each(self, joined: Array) -> list[Array]:
        result, start = [], 0
        for basis in self.bases:
            result.append(basis.solve(joined[start : start + basis.size]))
            start += basis.size
        return result

    def _galerkin(self, residual: Array) -> list[Array]:
        """For each basis B, the c with BᴴAB c = Bᴴr."""
        overlaps = (inner(basis.vectors, residual) for basis in self.bases)
        return self._solve_each(self.operator.collectives.sum_arrays(*overlaps))

    def error_in_bases(self, residual: Array) -> float:
        """‖B c‖, the part of the error A⁻¹r that the bases can see."""
        parts = [basis.vectors @ c for basis, c in zip(self.bases, self._galerkin(residual))]
        return self.operator.norm(sum(parts[1:], parts[0]))

    def project(self) -> list[Array]:
        """The Galerkin correction: x <- x + B c, r <- r − A B c. Returns each c."""
        corrections, update, self.has_z = self._galerkin(self.r.array), self.z, False
        for basis, correction in zip(self.bases, corrections):
            self.r.array -= basis.images @ correction
            if self.x is not None:
                update.assign(basis.vectors @ correction)
                if self.operator.remove_null_space:
                    self.operator.remove_null_space(update.vec)
                self.x.axpy(1.0, update.vec)
        self.r.changed()
        self.r_norm = None
        return corrections
