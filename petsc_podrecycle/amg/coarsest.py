"""The exact solve on the coarsest level, which is small and lies on few ranks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.vectors import entries_of, view_of
from ..direct.packages import BadPivot, Form, NoFactor
from ..direct.solver import COARSE, Analysis, DirectSolver
from ..matrix.assembly import AijForm
from ..matrix.program import Step, kernel
from .interpolation import Interpolation

# Shares of the diagonal that are added until the factor is positive definite.
SHIFTS = (1e-13, 1e-8, 1e-5, 1e-2)
# An eigenvalue below this share is all shift and rounding. The matrix is then singular, and single precision
# lets about 1e-8 of its null space into the right-hand side, which the second shift keeps from growing.
SINGULAR = 3e-13
AIJ_FORM, TO_MAKE_IT = 20, 40  # bytes for each entry
NO_ANALYSIS = Analysis("", 0.0, 0.0)


class DenseFactor(Exception):
    """The factor would have more entries than it may. Raised on all ranks, before it is made."""


class CoarsestSettings(NamedTuple):
    """The level lies on every `stride`-th rank, from rank 0. `most_entries` bounds its factor."""

    package: str
    options: Mapping[str, str]
    stride: int
    most_entries: float = math.inf


class CoarsestSolver:
    """Takes `interpolation.rhs` to `interpolation.solution`. `failure` says why it does not. Collective."""

    def __init__(self, interpolation: Interpolation, settings: CoarsestSettings, cleanup: ExitStack) -> None:
        self._interpolation = interpolation
        self.package = settings.package
        matrix = interpolation.galerkin.coarse
        self._all, self._comm = matrix.collectives, PETSc.COMM_SELF
        self.failure, self.factor_entries, self._was_singular = "", 0.0, False
        self._tally, self._of_factor = matrix.tally, cleanup.enter_context(ExitStack())
        self._tally.keep(AIJ_FORM * matrix.entries, cleanup)
        self._tally.borrow(TO_MAKE_IT * matrix.entries)
        self._is_counted, self._most_entries = False, settings.most_entries
        self._takes_part = matrix.comm.rank % settings.stride == 0
        if settings.stride < matrix.comm.size:
            self._all.roll_call()
            group = self._all.comm.Split(0 if self._takes_part else MPI.UNDEFINED)
            if self._takes_part:
                cleanup.callback(group.Free)
                self._comm = PETSc.Comm(group)
        if self._takes_part:
            self._form = AijForm(matrix, is_upper=settings.package != "petsc")
        self._all.roll_call()
        if not self._takes_part:
            return
        self._rhs, self._solution = (
            cleanup.enter_context(view_of(array, self._comm))
            for array in (interpolation.rhs, interpolation.solution)
        )
        self._solver = DirectSolver(self._comm, COARSE, [settings.package])
        self._solver.users_options = settings.options
        cleanup.callback(self._solver.close)

    def factor(self, is_singular: bool) -> None:
        """If no shift helps, A is indefinite, and the cycle does without its coarsest level."""
        shifts = SHIFTS[1:] if is_singular or self._was_singular else SHIFTS
        if not self._is_counted:
            analysis = (self._all.attempt(self._analyse) if self._takes_part else None) or NO_ANALYSIS
            if self._all.sum(analysis.entries > self._most_entries)[0]:
                raise DenseFactor
            self._tally.keep(analysis.own_bytes, self._of_factor)
            self._is_counted = True
        failure, entries = (self._all.attempt(self._factor, shifts) if self._takes_part else None) or (
            "",
            0.0,
        )
        has_failed, self.factor_entries = self._all.sum(bool(failure), entries * self._all.is_root)
        self.failure = self._all.on_root(lambda: failure) if has_failed else ""

    def _analyse(self) -> Analysis:
        """A failure is left for the factorisation to report."""
        with owned(self._form.assembled(self._comm)) as matrix, suppress(NoFactor):
            return self._solver.analyse(matrix, Form.CHOLESKY)
        return NO_ANALYSIS

    def _factor(self, shifts: tuple[float, ...]) -> tuple[str, float]:
        with owned(self._form.assembled(self._comm)) as matrix, owned(matrix.getDiagonal()) as diagonal:
            # No share of a negative entry would mend it, and the cycle would lose sight of all slow modes.
            entries = abs(entries_of(diagonal))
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
        probe[:] = np.sqrt(diagonal) * np.random.default_rng(self._comm.rank).standard_normal(len(diagonal))
        self._solver.solve(self._rhs, self._solution)
        energy, terms = Collectives(self._comm.tompi4py()).sum(probe @ solution, diagonal @ solution**2)
        return bool(energy > SINGULAR * terms > 0)

    def steps(self) -> list[Step]:
        """Valid until the next `factor`."""
        if self.failure:
            return [kernel("clear", self._interpolation.solution.size, self._interpolation.solution)]
        return [self._solver.solve_step(self._rhs, self._solution)] if self._takes_part else []
