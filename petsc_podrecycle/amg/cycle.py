"""The levels below the finest, and the V-cycle through them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.csr import local_rows
from ..backend.owned import owned
from ..backend.vectors import entries_of
from ..matrix.kernels import PADDED
from ..matrix.symmetric_blocks import SymmetricBlocks, typical_size
from .coarsest import CoarsestSettings, CoarsestSolver
from .interpolation import Interpolation
from .smoother import DEFINITE, Smoother


def divisor_of(block_size: int) -> int:
    """The largest block size that has kernels and divides this one."""
    return max(size for size in PADDED if block_size % size == 0)


class Level(NamedTuple):
    """`interpolation` comes from the next coarser level, if there is one."""

    matrix: SymmetricBlocks
    smoother: Smoother
    interpolation: Interpolation | None = None


class Cycle:
    """Goes on from the caller's finest level by GAMG's `interpolations`, finest first. Collective."""

    def __init__(
        self,
        level: Level,
        interpolations: Sequence[PETSc.Mat],
        coarsest: CoarsestSettings,
        cleanup: ExitStack,
    ) -> None:
        self._collectives = collectives = Collectives(level.matrix.comm.tompi4py())
        self.levels, self._depth = [level], 0  # the depth counts the interpolations in use
        self.coarsest: CoarsestSolver | None = None
        for given, following in zip(interpolations, [*interpolations[1:], None]):
            level, is_last = self.levels.pop(), following is None
            own = given.getSize()[1] * collectives.is_root if is_last else given.getLocalSize()[1]
            interpolation = Interpolation(
                given, level.matrix, own, cleanup, is_last and coarsest.package != "petsc"
            )
            self.levels.append(level._replace(interpolation=interpolation))
            if following is None:
                self.coarsest = CoarsestSolver(interpolation, coarsest, cleanup)
            else:
                with local_rows(interpolation.coarse_matrix) as rows:
                    matrix = SymmetricBlocks(
                        rows, divisor_of(following.getBlockSizes()[0]), level.matrix.comm, cleanup
                    )
                self.levels.append(Level(matrix, Smoother(matrix)))

    @property
    def interpolations(self) -> list[Interpolation]:
        return [level.interpolation for level in self.levels if level.interpolation]

    def update(self, is_singular: bool) -> None:
        """Bring all coarse levels up to the finest."""
        self._depth = 0
        for interpolation, (matrix, smoother, _) in zip(self.interpolations, self.levels[1:]):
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

    def apply(self, residual: Array, result: Array, number: int = 0) -> None:
        _, smoother, interpolation = self.levels[number]
        smoother.before(residual)
        if interpolation and number < self._depth:
            interpolation.restrict(smoother.residual)
            if number + 1 < len(self.levels):
                self._solve_level(interpolation.rhs, interpolation.solution, number + 1)
            elif self.coarsest is not None:
                self.coarsest.solve()
            interpolation.interpolate(smoother.correction)
        else:
            smoother.correction.fill(0)
        smoother.after(result)

    def _solve_level(self, rhs: Array, solution: Array, number: int) -> None:
        """The first coarse level gets two cycles, which cost little and come near an exact solve.

        Those levels are all of one matrix, so the cycle converges, and two of it are positive definite.
        """
        self.apply(rhs, solution, number)
        if number == 1:
            image, step = np.empty((2, len(rhs)))
            self.levels[number].matrix.multiply(solution, image)
            self.apply(rhs - image, step, number)
            solution += step
