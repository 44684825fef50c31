"""The exact solve on the coarsest level, whose matrix is small and lies wholly on rank 0."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi, factorisation
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.database import Database
from ..backend.factorisation import CHOLMOD, is_offered, silently
from ..backend.owned import owned
from ..backend.vectors import entries_of
from .interpolation import Interpolation

# Shares of the diagonal that are added until the factor is positive definite.
SHIFTS = (1e-13, 1e-8, 1e-5, 1e-2)
# An eigenvalue below this share is all shift and rounding. The matrix is then singular, and single precision
# lets about 1e-8 of its null space into the right-hand side, which the second shift keeps from growing.
SINGULAR = 3e-13

PACKAGES = (*factorisation.PACKAGES, "petsc")


def best_package() -> str:
    return next(filter(is_offered, PACKAGES))


def require_package(name: str | None) -> None:
    if name is not None and not is_offered(name):
        raise ValueError(f"-pc_recycledgamg_coarse_solver {name}: this PETSc was built without it")


class CoarsestSolver:
    """Takes `interpolation.rhs` to `interpolation.solution`."""

    def __init__(self, interpolation: Interpolation, package: str, cleanup: ExitStack) -> None:
        self._interpolation, self.package, self.is_usable = interpolation, package, False
        self._collectives = Collectives(interpolation.coarse_matrix.getComm().tompi4py())
        self.factor_entries, self._was_singular = 0.0, False
        if not self._collectives.is_root:
            return
        self._rhs, self._solution = (
            cleanup.enter_context(owned(PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)))
            for array in (interpolation.rhs, interpolation.solution)
        )
        self._pc = cleanup.enter_context(owned(PETSc.PC().create(PETSc.COMM_SELF)))
        self._pc.setOptionsPrefix("podrecycle_coarse_")
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType(package)
        if package == "petsc":
            self._pc.setFactorOrdering("nd")

    def factor(self, is_singular: bool) -> None:
        """Collective. If no shift helps, A is indefinite, and the cycle does without its coarsest level."""
        shifts = list(SHIFTS[1:] if is_singular or self._was_singular else SHIFTS)
        self.is_usable, self.factor_entries = self._collectives.on_root(self._factor, shifts)

    def _factor(self, shifts: list[float]) -> tuple[bool, float]:
        interpolation = self._interpolation
        with (
            owned(interpolation.coarse_matrix.getDiagonalBlock()) as matrix,
            owned(matrix.getDiagonal()) as diagonal,
        ):
            # No share of a negative entry would mend it, and the cycle would lose sight of all slow modes.
            entries = abs(entries_of(diagonal))
            entries[entries == 0] = 1  # an empty column of P
            probe = np.sqrt(entries) * np.random.default_rng(0).standard_normal(len(entries))
            for shift in shifts:
                diagonal.setArray(entries * (1 + shift))
                matrix.setDiagonal(diagonal)
                matrix.setOption(PETSc.Mat.Option.SPD, True)
                self._pc.setOperators(matrix)
                if self._factors(probe, entries):
                    self._was_singular = shift > SHIFTS[0]
                    with owned(self._pc.getFactorMatrix()) as factor:
                        return True, factor.getInfo()["nz_used"]
                self._pc.reset()
                capi.set_failed(self._pc, False)
        return False, 0.0

    def _factors(self, probe: Array, diagonal: Array) -> bool:
        """Not every package notices a bad pivot, so one step of inverse iteration looks for it too."""
        try:
            with silently():
                with Database(self._pc).overridden(CHOLMOD):
                    self._pc.setUp()
                self._interpolation.rhs[:] = probe
                self._pc.apply(self._rhs, self._solution)
        except PETSc.Error:  # CHOLMOD's way to report one
            return False
        solution = self._interpolation.solution
        return not capi.has_failed(self._pc) and bool(
            probe @ solution > SINGULAR * (diagonal @ solution**2) > 0
        )

    def solve(self) -> None:
        if not self.is_usable:
            self._interpolation.solution.fill(0)
        elif self._collectives.is_root:
            self._pc.apply(self._rhs, self._solution)
