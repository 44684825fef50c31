"""The exact solve on the coarsest level, whose matrix is small and lies wholly on rank 0."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.vectors import entries_of
from ..direct.packages import BadPivot, Form, NoFactor
from ..direct.solver import DirectSolver
from .interpolation import Interpolation

# Shares of the diagonal that are added until the factor is positive definite.
SHIFTS = (1e-13, 1e-8, 1e-5, 1e-2)
# An eigenvalue below this share is all shift and rounding. The matrix is then singular, and single precision
# lets about 1e-8 of its null space into the right-hand side, which the second shift keeps from growing.
SINGULAR = 3e-13


class CoarsestSettings(NamedTuple):
    package: str
    options: Mapping[str, str]


class CoarsestSolver:
    """Takes `interpolation.rhs` to `interpolation.solution`. `failure` says why it does not."""

    def __init__(self, interpolation: Interpolation, settings: CoarsestSettings, cleanup: ExitStack) -> None:
        self._interpolation, self.package = interpolation, settings.package
        self._collectives = Collectives(interpolation.coarse_matrix.getComm().tompi4py())
        self.failure, self.factor_entries, self._was_singular = "", 0.0, False
        if not self._collectives.is_root:
            return
        self._rhs, self._solution = (
            cleanup.enter_context(owned(PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)))
            for array in (interpolation.rhs, interpolation.solution)
        )
        self._solver = DirectSolver(PETSc.COMM_SELF, "podrecycle_coarse_", [settings.package])
        self._solver.users_options = settings.options
        cleanup.callback(self._solver.close)

    def factor(self, is_singular: bool) -> None:
        """Collective. If no shift helps, A is indefinite, and the cycle does without its coarsest level."""
        shifts = list(SHIFTS[1:] if is_singular or self._was_singular else SHIFTS)
        self.failure, self.factor_entries = self._collectives.on_root(self._factor, shifts)

    def _factor(self, shifts: list[float]) -> tuple[str, float]:
        with (
            owned(self._interpolation.coarse_matrix.getDiagonalBlock()) as matrix,
            owned(matrix.getDiagonal()) as diagonal,
        ):
            # No share of a negative entry would mend it, and the cycle would lose sight of all slow modes.
            entries = abs(entries_of(diagonal))
            entries[entries == 0] = 1  # an empty column of P
            for shift in shifts:
                diagonal.setArray(entries * (1 + shift))
                matrix.setDiagonal(diagonal)
                try:
                    self._solver.factor(matrix, Form.CHOLESKY)
                except BadPivot:
                    continue
                except NoFactor as cause:
                    return str(cause), 0.0
                if self._is_definite(entries):
                    self._was_singular = shift > SHIFTS[0]
                    return "", self._solver.analysis.entries
        return "it is not positive definite", 0.0

    def _is_definite(self, diagonal: Array) -> bool:
        """Not every package notices a bad pivot, so one step of inverse iteration looks for it too."""
        probe, solution = self._interpolation.rhs, self._interpolation.solution
        probe[:] = np.sqrt(diagonal) * np.random.default_rng(0).standard_normal(len(diagonal))
        self._solver.solve(self._rhs, self._solution)
        return bool(probe @ solution > SINGULAR * (diagonal @ solution**2) > 0)

    def solve(self) -> None:
        if self.failure:
            self._interpolation.solution.fill(0)
        elif self._collectives.is_root:
            self._solver.solve(self._rhs, self._solution)
