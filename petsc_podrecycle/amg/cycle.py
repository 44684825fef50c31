"""The levels below the finest, and the V-cycle through them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.csr import local_rows
from ..backend.owned import owned
from ..backend.vectors import entries_of
from ..matrix.half_matrix import HalfMatrix, typical_size
from ..matrix.kernels import PADDED
from .coarsest import CoarsestSettings, CoarsestSolver
from .interpolation import Interpolation
from .smoother import DEFINITE, Smoother


def divisor_of(block_size: int) -> int:
    """The largest block size that has kernels and divides this one."""
    return max(size for size in PADDED if block_size % size == 0)


class Cycle:
    """Goes on from the caller's finest level by GAMG's `interpolations`, finest first. Collective."""

    def __init__(
        self,
        matrix: HalfMatrix,
        smoother: Smoother,
        interpolations: Sequence[PETSc.Mat],
        coarsest: CoarsestSettings,
        cleanup: ExitStack,
    ) -> None:
        self._collectives = collectives = Collectives(matrix.comm.tompi4py())
        self.matrices, self.smoothers = [matrix], [smoother]
        self.interpolations: list[Interpolation] = []
        self.coarsest: CoarsestSolver | None = None
        self._depth = 0  # interpolations in use
        for level, given in enumerate(interpolations, 1):
            is_last = level == len(interpolations)
            own = given.getSize()[1] * collectives.is_root if is_last else given.getLocalSize()[1]
            interpolation = Interpolation(
                given, self.matrices[-1], own, cleanup, upper=is_last and coarsest.package != "petsc"
            )
            self.interpolations.append(interpolation)
            if is_last:
                self.coarsest = CoarsestSolver(interpolation, coarsest, cleanup)
            else:
                with local_rows(interpolation.coarse_matrix) as rows:
                    size = divisor_of(interpolations[level].getBlockSizes()[0])
                    self.matrices.append(HalfMatrix(rows, size, matrix.comm, cleanup))
                self.smoothers.append(Smoother(self.matrices[-1]))

    def update(self, is_singular: bool) -> None:
        """Bring all coarse levels up to the finest."""
        self._depth = 0
        for interpolation, matrix, smoother in zip(
            self.interpolations, self.matrices[1:], self.smoothers[1:]
        ):
            interpolation.update_coarse_matrix()
            coarse = interpolation.coarse_matrix
            with owned(coarse.getDiagonal()) as diagonal:
                typical = typical_size(diagonal.array_r)
                # An aggregate with fewer unknowns than modes has empty or dependent columns.
                diagonal.setArray(np.where(diagonal.array_r == 0, typical, diagonal.array_r * (1 + 1e-14)))
                coarse.setDiagonal(diagonal)
                with local_rows(coarse) as rows:
                    matrix.load(rows, entries_of(diagonal))
            if self._collectives.sum(smoother.update() != DEFINITE)[0] or not matrix.fits_single_precision:
                return  # the levels above are still definite
            self._depth += 1
        if self.coarsest is not None:
            self.interpolations[-1].update_coarse_matrix()
            self.coarsest.factor(is_singular)
            self._depth += 1

    def apply(self, residual: Array, result: Array, level: int = 0) -> None:
        smoother = self.smoothers[level]
        smoother.before(residual)
        if level < self._depth:
            interpolation = self.interpolations[level]
            interpolation.restrict(smoother.residual)
            if level + 1 < len(self.smoothers):
                self._solve_level(interpolation.rhs, interpolation.solution, level + 1)
            elif self.coarsest is not None:
                self.coarsest.solve()
            interpolation.interpolate(smoother.correction)
        else:
            smoother.correction.fill(0)
        smoother.after(result)

    def _solve_level(self, rhs: Array, solution: Array, level: int) -> None:
        """The first coarse level gets two cycles, which cost little and come near an exact solve.

        Those levels are all of one matrix, so the cycle converges, and two of it are positive definite.
        """
        self.apply(rhs, solution, level)
        if level == 1:
            image, step = np.empty((2, len(rhs)))
            self.matrices[level].multiply(solution, image)
            self.apply(rhs - image, step, level)
            solution += step
