"""The levels below the finest, and the V-cycle through them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array
from ..matrix.program import SOURCE, TARGET, Program, Step, kernel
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
# A second visit saves a tenth of the iterations. `benchmarks.ranks` shows that it costs as much once the
# waiting in it exceeds this share of a pass over the finest level, and it adds half to the chain of messages.
MOST_WAITING = 0.15
MESSAGES = 1e4  # entries that a rank could read while it waits for those of one level


class Level(NamedTuple):
    """`interpolation` comes from the next coarser level, if there is one."""

    matrix: SymmetricBlocks
    smoother: Smoother
    interpolation: Interpolation | None = None


class Spread(NamedTuple):
    """Of a level over the ranks that hold it. `most` has the entries of the busiest."""

    ranks: int
    blocks_a_row: float
    entries: float
    most: float

    @classmethod
    def of(cls, matrix: SymmetricBlocks) -> Spread:
        ranks, nodes, entries = matrix.collectives.sum(matrix.nodes > 0, matrix.nodes, matrix.entries)
        (most,) = matrix.collectives.greatest(matrix.entries)
        return cls(int(ranks), entries / matrix.size**2 / max(nodes, 1), entries, most)

    @property
    def imbalance(self) -> float:
        return self.most * self.ranks / max(self.entries, 1)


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
        self._compiled: object = None  # all that can change the steps of the cycle
        self.spreads = [Spread.of(level.matrix)]  # of the coarsest level too
        most = max(ALWAYS_ALLOWED, MOST_GROWTH * self.spreads[0].entries)
        while self.coarsest is None and (prolongator := coarsen(self.levels[-1].matrix)):
            interpolation = Interpolation(prolongator, self.levels[-1].matrix, cleanup, most)
            is_last = prolongator.is_last
            del prolongator  # the interpolation may have made a longer copy
            self.levels[-1] = self.levels[-1]._replace(interpolation=interpolation)
            self.spreads.append(Spread.of(interpolation.galerkin.coarse))
            if is_last:
                self.coarsest = CoarsestSolver(interpolation, coarsest, cleanup)
            else:
                self.levels.append(Level(matrix := interpolation.galerkin.coarse, Smoother(matrix)))
            self._update_below(len(self.interpolations) - 1, None, is_singular)
        self._compile()

    @property
    def interpolations(self) -> list[Interpolation]:
        return [level.interpolation for level in self.levels if level.interpolation]

    def update(self, has_changed: Array | None, is_singular: bool) -> None:
        """Bring all coarse levels up to the finest. `has_changed` marks its nodes that have; None is all."""
        self._depth = 0
        for number in range(len(self.interpolations)):
            has_changed = self._update_below(number, has_changed, is_singular)
        self._compile()

    def _update_below(self, number: int, has_changed: Array | None, is_singular: bool) -> Array | None:
        """The cycle ends above the first level that cannot be smoothed, and so stays definite."""
        has_changed, is_usable = self.interpolations[number].update(has_changed), True
        if number + 1 < len(self.levels):
            matrix, smoother, _ = self.levels[number + 1]
            matrix.note_values()
            is_usable = smoother.update() == DEFINITE and matrix.fits_single_precision
        elif self.coarsest is not None:
            self.coarsest.factor(is_singular)
        self._depth += is_usable and self._depth == number
        return has_changed

    def _compile(self) -> None:
        key = self._depth, self.coarsest and [step.words.tolist() for step in self.coarsest.steps()]
        if key == self._compiled:
            return
        self._compiled, (matrix, smoother, _), correct = key, self.levels[0], self._correction_steps(0)
        self.apply = Program(smoother.steps(SOURCE, TARGET, correct), matrix.collectives)
        residual, own = smoother.residual, matrix.nodes
        into = (
            kernel(f"pad_{matrix.size}", own, SOURCE, residual),
            kernel("clear", residual[own:].size, residual[own:]),
        )
        out = kernel(f"unpad_{matrix.size}", own, smoother.correction, TARGET)
        self._correct = Program([*into, *correct, out], matrix.collectives)

    def roughly(self, residual: Array) -> Array:
        """A Jacobi step plus the coarse correction. At half the cost it treats slow modes as `apply` does."""
        self._correct(residual, result := np.empty(len(residual)))
        return np.asarray(result + residual / self.levels[0].matrix.main_diagonal.ravel())

    def _correction_steps(self, number: int) -> list[Step]:
        """From the residual of a level's smoother to its correction."""
        _, smoother, interpolation = self.levels[number]
        if not interpolation or number >= self._depth:
            return [kernel("clear", smoother.correction.size, smoother.correction)]
        if number + 1 < len(self.levels):
            solve = self._level_steps(interpolation.rhs, interpolation.solution, number + 1)
        else:
            solve = self.coarsest.steps() if self.coarsest else []
        restrict = interpolation.restriction_steps(smoother.residual)
        return [*restrict, *solve, *interpolation.interpolation_steps(smoother.correction)]

    @property
    def visits_twice(self) -> bool:
        """The first coarse level, unless the ranks would wait long there, for messages or the busiest."""
        ranks, (finest, *coarse) = self.levels[0].matrix.comm.size, self.spreads
        waiting = sum(each.most - each.entries / ranks + MESSAGES * (each.ranks > 1) for each in coarse)
        return len(self.levels) > 1 and waiting <= MOST_WAITING * finest.most

    def _level_steps(self, rhs: Array, solution: Array, number: int) -> list[Step]:
        """Two cycles on the first coarse level come near an exact solve.

        Those levels are all of one matrix, so the cycle converges, and two of it are positive definite.
        """
        (matrix, smoother, _), correct = self.levels[number], self._correction_steps(number)
        first = smoother.steps(rhs, solution, correct)
        if number > 1 or not self.visits_twice:
            return first
        rest, step = np.empty((2, len(rhs)))
        return [
            *first,
            *matrix.product_steps(solution, rest),
            kernel("add", len(rhs), rhs, -1, rest, rest),
            *smoother.steps(rest, step, correct),
            kernel("add", len(rhs), solution, 1, step, solution),
        ]
