"""All that lies below the finest level, and how much of it a new matrix may keep."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array, any_of_node
from ..backend.owned import owned
from ..matrix.modes import angle_to, attached_modes, motions_of
from ..matrix.symmetric_blocks import SymmetricBlocks
from ..policy.cost_model import FactorSize, LevelSizes, galerkin_work, weighted
from .coarsening import COARSEST_ROWS, BlockCoarsening, by_gamg, obstacle_to_blocks, replayed
from .coarsest import CoarsestSettings, DenseFactor
from .cycle import Coarsening, Cycle, Level
from .gamg import Aggregates, GamgOptions
from .geometry import coordinates_of
from .prolongator import Prolongator
from .refinement import ROUNDS, first_guesses, is_slow, masses_of, responses
from .relaxation import needs_relaxed_modes, relaxed_modes

FEW_CHANGED = 0.5  # share of the nodes up to which only the coarse rows that they reach are updated
TURNED = 0.05  # sine of the angle between two near null spaces, from which the newer may be the better
RECOVERED = "rigid-body modes recovered from the matrix"


class Recipe(NamedTuple):
    """What a coarsening is given. `matrix` has the null spaces, and `for_gamg` gives it in canonical form."""

    matrix: PETSc.Mat
    for_gamg: Callable[[], PETSc.Mat]
    nodal_size: int
    pc: PETSc.PC
    gamg: GamgOptions
    aggregates: Aggregates
    coarsest: CoarsestSettings

    def with_small_coarsest(self) -> Recipe:
        """Unless the user has set its size. Its factor is then small however it fills in."""
        aggregates = self.aggregates._replace(coarsest_rows=self.aggregates.coarsest_rows or COARSEST_ROWS[0])
        return self._replace(aggregates=aggregates, coarsest=self.coarsest._replace(most_entries=math.inf))

    @property
    def is_singular(self) -> bool:
        with owned(self.matrix.getNullSpace()) as null_space:
            return bool(null_space.handle)

    @property
    def modes(self) -> Array | None:
        with owned(self.matrix.getNearNullSpace()) as attached:
            return attached_modes(attached, self.matrix) if attached.handle else None


def _translations(fine: SymmetricBlocks) -> Array:
    return np.tile(np.eye(fine.size), (fine.nodes, 1))


class Hierarchy:
    """The prolongators outlive `cycle`, which is tied to one pattern. The methods are collective."""

    def __init__(self) -> None:
        self.cycle: Cycle | None = None
        self.prolongators: list[Prolongator] | None = None
        self.why_gamg: str | None = None  # has coarsened
        self._resources, self._origin = ExitStack(), ""
        self._mode_sample: Array | None = None  # a vector of the user's near null space in the prolongators
        self._fingerprint = np.zeros(0)  # of the matrix in the coarse problem

    def drop_cycle(self) -> None:
        self._resources.close()
        self.cycle = None

    def _forget(self) -> None:
        self.drop_cycle()
        self.prolongators = None

    def coarsen(self, finest: Level, recipe: Recipe) -> None:
        """Begin afresh. A coarsest level that would fill in gives way to a smaller one."""
        try:
            self._coarsen(finest, recipe)
        except DenseFactor:
            self._coarsen(finest, recipe.with_small_coarsest())

    def _coarsen(self, finest: Level, recipe: Recipe) -> None:
        self._forget()
        fine, size, modes, points = finest.matrix, recipe.nodal_size, recipe.modes, None
        has_rotations = modes is not None and (modes.shape[1] > size or modes.shape[1] == size == 6)
        self._mode_sample = modes @ np.ones(modes.shape[1]) if modes is not None and has_rotations else None
        self._origin, stride = "translations" if modes is None else "the matrix's own", recipe.coarsest.stride

        def scalar_cycle(level: Level, cleanup: ExitStack) -> Cycle:
            coarsening = BlockCoarsening(
                np.ones((fine.nodes, 1)), False, Aggregates((), recipe.aggregates.coarsest_rows), stride
            )
            return Cycle(level, coarsening, recipe.coarsest, True, cleanup)

        if modes is None and fine.size == size and needs_relaxed_modes(fine):
            modes, self._origin = relaxed_modes(finest), "found by relaxation, since the unknowns are scaled"
        if modes is None and fine.size == size and (points := coordinates_of(fine, scalar_cycle)) is not None:
            modes, has_rotations, self._origin = motions_of(points, size), True, RECOVERED
        coarsening = self._coarsening(fine, recipe, modes, has_rotations)
        del modes
        self._build(finest, recipe, coarsening)
        if points is not None and not recipe.is_singular:  # or a load has no response
            self._refine(finest, recipe, points)

    def _refine(self, finest: Level, recipe: Recipe, points: Array) -> None:
        fine, masses, rotations = finest.matrix, masses_of(finest.matrix), None
        for _ in range(ROUNDS):
            if self.cycle is None or not is_slow(self.cycle, masses):
                return
            if rotations is None:
                rotations = first_guesses(points, masses, fine)
            if (rotations := responses(rotations, masses, self.cycle)) is None:
                return
            self._forget()
            coarsening = self._coarsening(fine, recipe, np.hstack([_translations(fine), rotations.T]), True)
            self._build(finest, recipe, coarsening)
            self._origin = f"{RECOVERED}, and refined"

    def _coarsening(
        self, fine: SymmetricBlocks, recipe: Recipe, modes: Array | None, has_rotations: bool
    ) -> Coarsening:
        size, stride = recipe.nodal_size, recipe.coarsest.stride
        self.why_gamg = obstacle_to_blocks(fine, size, size if modes is None else modes.shape[1], recipe.gamg)
        if self.why_gamg:
            rows, matrix = recipe.aggregates.coarsest_rows, recipe.for_gamg()
            return replayed(by_gamg(matrix, fine, size, modes, recipe.gamg, recipe.pc, stride, rows))
        modes = _translations(fine) if modes is None else modes
        return BlockCoarsening(modes, has_rotations, recipe.aggregates, stride)

    def _build(self, finest: Level, recipe: Recipe, coarsening: Coarsening) -> None:
        self._adopt(Cycle(finest, coarsening, recipe.coarsest, recipe.is_singular, self._resources))

    def update(self, finest: Level, recipe: Recipe) -> None:
        """Bring the coarse matrices up to the finest."""
        fine = finest.matrix
        if self.cycle is None:
            coarsening, self.prolongators = replayed(self.prolongators or []), None
            try:
                return self._build(finest, recipe, coarsening)
            except DenseFactor:
                return self._coarsen(finest, recipe.with_small_coarsest())
        has_changed = any_of_node(fine.fingerprint != self._fingerprint, fine.size)
        changed, nodes = fine.collectives.sum(np.count_nonzero(has_changed), fine.nodes)
        self.cycle.update(has_changed if changed < FEW_CHANGED * nodes else None, recipe.is_singular)
        self._adopt(self.cycle)

    def _adopt(self, cycle: Cycle) -> None:
        self.cycle, self._fingerprint = cycle, cycle.levels[0].matrix.fingerprint.copy()
        self.prolongators = [each.prolongator for each in cycle.interpolations]

    def have_modes_turned(self, finest: Level, recipe: Recipe) -> bool:
        if self._mode_sample is None or (modes := recipe.modes) is None:
            return False
        return angle_to(self._mode_sample, modes, finest.matrix.collectives) > TURNED

    @property
    def sizes(self) -> LevelSizes:
        assert self.cycle is not None
        levels, steps, coarsest = self.cycle.levels, self.cycle.interpolations, self.cycle.coarsest
        fine = levels[0].matrix
        entries = [weighted(level.matrix.entries, level.matrix.size) for level in levels]
        rows, finest, below, transfers, galerkin = fine.collectives.sum(
            fine.nodes * fine.size,
            entries[0],
            sum(entries[1:]),
            sum(weighted(each.entries, each.prolongator.width) for each in steps),
            sum(
                each.galerkin.share
                * galerkin_work(each.galerkin.products, level.matrix.size, each.prolongator.width)
                for level, each in zip(levels, steps)
            ),
        )
        last = FactorSize(steps[-1].total, coarsest.factor_entries) if coarsest else FactorSize()
        below *= 2.5 if self.cycle.visits_twice else 1  # with a product between the two visits
        return LevelSizes(
            rows, finest, finest + below, transfers, galerkin, last, fine.comm.size, bool(self.why_gamg)
        )

    def description(self, rows: int) -> list[str]:
        assert self.cycle is not None
        coarsest, counts = self.cycle.coarsest, [rows, *(each.total for each in self.cycle.interpolations)]
        solver = f"Cholesky by {coarsest.package}" if coarsest else "left out"
        if coarsest and coarsest.failure:
            solver = f"left out, since {coarsest.failure}"
        spreads = self.cycle.spreads
        return [
            f"unknowns by level: {', '.join(map(str, counts))}",
            f"ranks by level: {', '.join(str(each.ranks) for each in spreads)}",
            f"blocks a row by level: {', '.join(f'{each.blocks_a_row:.0f}' for each in spreads)}",
            f"imbalance by level: {', '.join(f'{each.imbalance:.2f}' for each in spreads)}",
            f"near null space: {self._origin}",
            "coarsening: "
            + (f"by GAMG, since {self.why_gamg}" if self.why_gamg else "smoothed aggregation in blocks"),
            f"coarsest level: {solver}",
        ]
