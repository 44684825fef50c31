"""The levels below the finest, and the V-cycle through them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array
from ..matrix.symmetric_blocks import DEFINITE, SymmetricBlocks
from .coarsest import CoarsestSettings, CoarsestSolver
from .interpolation import Interpolation
from .prolongator import Prolongator
from .smoother import Smoother

# Gives P for a level, or None if that needs no coarser one. It is called for each level in turn.
Coarsening = Callable[[SymmetricBlocks], Prolongator | None]
# A coarse level gets at most so many times the entries of the finest, or a million. Where links reach far, a
# smoothed P would fill it: test_links_between_random_nodes_…
MOST_GROWTH, ALWAYS_ALLOWED = 2, 1e6


class Level(NamedTuple):
    """`interpolation` comes from the next coarser level, if there is one."""

    matrix: SymmetricBlocks
    smoother: Smoother
    interpolation: Interpolation | None = None


class Cycle:
    """Goes on from the caller's finest level. `is_singular` says that A has a null space. Collective."""

    def __init__(
        self,
        level: Level,
        coarsen: Coarsening,
        coarsest: CoarsestSettings,
        is_singular: bool,
        cleanup: ExitStack,
    ) -> None:
        self.levels, self._depth = [level], 0  # the depth counts the interpolations in use
        self.coarsest: CoarsestSolver | None = None
        (entries,) = level.matrix.collectives.sum(level.matrix.entries)
        most = max(ALWAYS_ALLOWED, MOST_GROWTH * entries)
        while self.coarsest is None and (prolongator := coarsen(self.levels[-1].matrix)):
            interpolation = Interpolation(prolongator, self.levels[-1].matrix, cleanup, most)
            is_last = prolongator.is_last
            del prolongator  # the interpolation may have made a longer copy
            self.levels[-1] = self.levels[-1]._replace(interpolation=interpolation)
            if is_last:
                self.coarsest = CoarsestSolver(interpolation, coarsest, cleanup)
            else:
                self.levels.append(Level(matrix := interpolation.galerkin.coarse, Smoother(matrix)))
            self._update_below(len(self.interpolations) - 1, None, is_singular)

    @property
    def interpolations(self) -> list[Interpolation]:
        return [level.interpolation for level in self.levels if level.interpolation]

    def update(self, has_changed: Array | None, is_singular: bool) -> None:
        """Bring all coarse levels up to the finest. `has_changed` marks its nodes that have; None is all."""
        self._depth = 0
        for number in range(len(self.interpolations)):
            has_changed = self._update_below(number, has_changed, is_singular)

    def _update_below(self, number: int, has_changed: Array | None, is_singular: bool) -> Array | None:
        """The cycle ends above the first level that cannot be smoothed, and so stays definite."""
        has_changed, is_usable = self.interpolations[number].update(has_changed), True
        if number + 1 < len(self.levels):
            matrix, smoother, _ = self.levels[number + 1]
            matrix.note_values()
            is_usable = (
                not matrix.collectives.sum(smoother.update() != DEFINITE)[0] and matrix.fits_single_precision
            )
        elif self.coarsest is not None:
            self.coarsest.factor(is_singular)
        self._depth += is_usable and self._depth == number
        return has_changed

    def apply(self, residual: Array, result: Array, number: int = 0) -> None:
        smoother = self.levels[number].smoother
        smoother.before(residual)
        self._correct(number)
        smoother.after(result)

    def roughly(self, residual: Array) -> Array:
        """A Jacobi step plus the coarse correction. At half the cost it treats slow modes as `apply` does."""
        matrix, smoother, _ = self.levels[0]
        nodes = residual.reshape(-1, matrix.size)
        smoother.residual[:, : matrix.size] = nodes
        self._correct(0)
        return np.ravel(nodes / matrix.main_diagonal + smoother.correction[: matrix.nodes, : matrix.size])

    def _correct(self, number: int) -> None:
        """From the residual of a level's smoother to its correction."""
        _, smoother, interpolation = self.levels[number]
        if interpolation and number < self._depth:
            interpolation.restrict(smoother.residual)
            if number + 1 < len(self.levels):
                self._solve_level(interpolation.rhs, interpolation.solution, number + 1)
            elif self.coarsest is not None:
                self.coarsest.solve()
            interpolation.interpolate(smoother.correction)
        else:
            smoother.correction.fill(0)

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
