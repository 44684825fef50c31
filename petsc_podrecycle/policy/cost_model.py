"""The cost model. Its unit is the time of one flop in PETSc's AIJ product.

Work is summed over the ranks, and counts for all of them where they wait.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

SMALL = 10_000  # rows below which a solve takes milliseconds and only iterations count
SETUP_PER_FLOP = 1.6  # of a PC of PETSc's, by the flops that it logs; decides when `pc_refresh auto` rebuilds


class SpaceRates(NamedTuple):
    """They size the space, and tell when plain CG is faster: tests/recycling/test_economy.py."""

    block_product: float = 0.5  # for each flop of A Y
    gemv: float = 0.7  # for each flop of a projection
    gemm: float = 0.2  # for each flop of a Gram matrix or a rotation
    reduced_problems: float = 2e5  # for each vector of the space
    matrix_free: float = 0.7  # iterations that such a product costs at least, whatever flops it logs
    unlogged_product: float = 200  # for each row of an operator that logs no flops
    unlogged_pc: float = 6  # products that such a PC costs, as hypre's


class CycleRates(NamedTuple):
    """They time the rebuilds, and weigh multigrid against a factor. `benchmarks.kernels` measures them."""

    product: float = 0.65  # for each weighted entry, as are the next four
    smoothing: float = 1.0
    transfer: float = 2.0
    coarsening: float = 70.0
    coarsening_by_gamg: float = 450.0
    galerkin: float = 0.33  # for each multiplication in a product of two blocks
    block_product: float = 9.0  # for each such product besides
    column: float = 0.3  # products that a column of A Y costs
    per_row: float = 140.0  # CG's own work in an iteration, and its share of the work on the space
    fixed: float = 3e5  # for each iteration: Python, and the calls of the kernels
    latency: float = 2e4  # of one hop of a message
    messages: int = 15  # reductions and halo exchanges that an iteration waits for
    rebuild: float = 5.0  # iterations whose fixed cost and messages a new coarse problem has

    def waiting(self, ranks: int) -> float:
        """What an iteration costs however small it is. A reduction takes log₂(ranks) hops."""
        return ranks * (self.fixed + self.messages * self.latency * math.log2(ranks))


class FactorRates(NamedTuple):
    """Fitted to CHOLMOD. They time a factor's rebuilds, and weigh it against multigrid: `benchmarks.wide`."""

    substitution: tuple[float, float] = 4, 260  # for each entry of the factor, and for each row
    factorisation: tuple[float, float] = 36, 1100
    dense: float = 0.06  # for each flop of the factorisation
    sparse: float = 1.5  # the same in PETSc's own package, which has no dense kernels
    analysis: float = 0.7  # factorisations


SPACE, CYCLE, FACTOR = SpaceRates(), CycleRates(), FactorRates()


class Costs(NamedTuple):
    """Of a solve's parts. `column` is the share of a product that one column of A Y costs."""

    rows: int
    product: float
    iteration: float
    column: float
    is_matrix_free: bool = False

    @classmethod
    def from_flops(
        cls, rows: int, product: float, pc: float, is_diagonal: bool, column: float, is_matrix_free: bool
    ) -> Costs:
        product = product or SPACE.unlogged_product * rows
        if not is_diagonal and pc < rows:
            pc = SPACE.unlogged_pc * product
        return cls(rows, product, product + pc + 12 * rows * SPACE.gemv, column, is_matrix_free)

    def overhead(self, size: Any, iterations: Any) -> Any:
        """The iterations that a space of `size` vectors costs a solve. The arguments may be arrays."""
        rotations = 1 if self.column else 2  # an unchanged matrix has A Y rotated, not recomputed
        per_row = 2 * size * (size + rotations * (size + iterations)) * SPACE.gemm
        per_row = per_row + (6 * size + (4 * size + 8) * iterations) * SPACE.gemv
        work = self.rows * per_row + size * (self.column * self.product + SPACE.reduced_problems)
        least = SPACE.matrix_free * self.column * size * self.is_matrix_free
        return np.maximum(work / self.iteration * (self.rows >= SMALL), least)


class Prices(NamedTuple):
    """Of a method that runs on tuned kernels or a factor. A part that it lacks has the price 0."""

    iteration: float = 0.0
    product: float = 0.0  # within an iteration, as is `cycle`
    cycle: float = 0.0
    column: float = 1.0  # of A Y, as a share of `product`
    values: float = 0.0  # to rebuild, as are the next two
    structure: float = 0.0
    search: float = 0.0


@dataclass(frozen=True)
class FactorSize:
    """A factor with e entries takes about 2 e² / n flops."""

    rows: float = 1
    entries: float = 0
    ranks: int = 1
    package: str = "cholmod"

    def _on_all_ranks(self, on_entries: float, on_rows: float) -> float:
        """MUMPS gains about √ranks on the entries, and nothing on its bookkeeping for the rows."""
        return math.sqrt(self.ranks) * on_entries + self.ranks * on_rows * (1.5 if self.ranks > 1 else 1)

    @property
    def substitution(self) -> float:
        return self._on_all_ranks(FACTOR.substitution[0] * self.entries, FACTOR.substitution[1] * self.rows)

    @property
    def factorisation(self) -> float:
        flops = 2 * self.entries**2 / self.rows
        (entry, row), flop = FACTOR.factorisation, FACTOR.sparse if self.package == "petsc" else FACTOR.dense
        return self._on_all_ranks(entry * self.entries + flop * flops, row * self.rows)

    def iteration(self, product: float) -> float:
        return product + self.substitution + CYCLE.per_row * self.rows + CYCLE.waiting(self.ranks)

    @property
    def analysis(self) -> float:
        return FACTOR.analysis * self.factorisation


def weighted(entries: float, size: int) -> float:
    """Blocks below 3 × 3 fill no SIMD vector, and bring more indices."""
    return entries * max(1, 3 / size)


def galerkin_work(products: float, size: int, width: int) -> float:
    """Of so many products of blocks, between levels with these numbers of unknowns a node."""
    return products * (CYCLE.block_product + CYCLE.galerkin * size * width * (size + width) / 2)


@dataclass(frozen=True)
class LevelSizes:
    """Counts of a multigrid hierarchy. Its coarsest level keeps all ranks waiting."""

    rows: float = 1
    finest_entries: float = 1
    level_entries: float = 1  # of all smoothed levels, as often as a cycle reads them
    interpolation_entries: float = 0
    galerkin: float = 0  # the work of all products PᵀAP
    coarsest: FactorSize = FactorSize()
    ranks: int = 1
    is_by_gamg: bool = False
    region: FactorSize = FactorSize()

    @property
    def prices(self) -> Prices:
        product = CYCLE.product * self.finest_entries
        cycle = CYCLE.smoothing * self.level_entries + CYCLE.transfer * self.interpolation_entries
        cycle += 3 * self.region.substitution * bool(self.region.entries)  # twice, and the products between
        cycle += self.ranks * self.coarsest.substitution
        iteration = product + cycle + CYCLE.per_row * self.rows + CYCLE.waiting(self.ranks)
        values = self.galerkin + self.ranks * self.coarsest.factorisation
        values += CYCLE.rebuild * CYCLE.waiting(self.ranks)
        coarsening = (CYCLE.coarsening_by_gamg if self.is_by_gamg else CYCLE.coarsening) * self.finest_entries
        return Prices(iteration, product, cycle, CYCLE.column, values, coarsening + values)


class CostEstimate(NamedTuple):
    """What a way to precondition should cost: to begin, and for a solve with a new or the same matrix.

    A method without a price is a last resort. `objection` says why it is kept in reserve for the fallback.
    """

    entry: float = math.inf
    new_matrix: float = math.inf
    same_matrix: float = math.inf
    is_exact: bool = False
    objection: str | None = None

    @classmethod
    def of_factor(cls, size: FactorSize) -> CostEstimate:
        entry, substitution = size.analysis + size.factorisation, size.substitution
        return cls(entry, size.factorisation + substitution, substitution, is_exact=True)

    @classmethod
    def of_smoother(cls, rows: float, entries: float, ranks: int, mass: float) -> CostEstimate:
        """`mass` is the least row sum over the diagonal, about the least eigenvalue of D⁻¹A."""
        solve = (4 + 3 / math.sqrt(mass)) * (2 * entries + CYCLE.per_row * rows + CYCLE.waiting(ranks))
        return cls(20 * entries, solve + 6 * entries, solve)

    @classmethod
    def of_multigrid(cls, rows: float, entries: float, ranks: int) -> CostEstimate:
        """Before it has run. An iteration is priced with its share of the coarse levels."""
        iteration = 3.5 * entries + 240 * rows + CYCLE.waiting(ranks)
        # Besides the coarsening: the copy, the first coarse problem, and the calls of a set-up.
        entry = (CYCLE.coarsening + 60) * entries + 3000 * rows + 60 * CYCLE.waiting(ranks)
        return cls(entry, 10 * iteration, 7 * iteration)

    @classmethod
    def of_fallback(cls, rows: float, entries: float, ranks: int) -> CostEstimate:
        """Multigrid on copies, under GCR."""
        entry, new_matrix, same_matrix, *_ = cls.of_multigrid(rows, entries, ranks)
        return cls(entry + 30 * entries, 2 * new_matrix + 20 * entries, 2 * same_matrix)
