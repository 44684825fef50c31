"""The cost model of the preconditioners. Its unit is the time of one flop in PETSc's AIJ product.

Work is summed over the ranks, and counts for all of them where they wait. `benchmarks.kernels` measures it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

# For each stored entry.
PRODUCT, SMOOTHING, TRANSFER, COARSENING, GALERKIN = 0.65, 1.0, 2.0, 450.0, 0.35
COLUMN = 0.3  # of A Y, over a product
PER_ROW = 140.0  # CG's own work in an iteration, and its share of the work on the recycled space
FIXED = 3e5  # of an iteration: Python, and the calls of the kernels
SETUP_PER_FLOP = 1.6  # of a PC of PETSc's, by the flops that it logs


class Prices(NamedTuple):
    """Of an iteration's parts, where they run on tuned kernels or a factor."""

    product: float
    cycle: float
    column: float  # of A Y, as a share of `product`


@dataclass(frozen=True)
class FactorSize:
    """A factor with e entries takes about 2 e² / n flops. `package` "petsc" has no dense kernels for them."""

    rows: float = 1
    entries: float = 0
    ranks: int = 1
    package: str = "cholmod"

    def _on_all_ranks(self, on_entries: float, on_rows: float) -> float:
        """MUMPS gains about √ranks on the entries, and nothing on its bookkeeping for the rows."""
        return math.sqrt(self.ranks) * on_entries + self.ranks * on_rows * (1.5 if self.ranks > 1 else 1)

    @property
    def substitution(self) -> float:
        return self._on_all_ranks(3 * self.entries, 200 * self.rows)

    @property
    def factorisation(self) -> float:
        flops = 2 * self.entries**2 / self.rows
        dense = 1.5 if self.package == "petsc" else 0.05
        return self._on_all_ranks(27 * self.entries + dense * flops, 800 * self.rows)

    def iteration(self, product: float) -> float:
        return product + self.substitution + PER_ROW * self.rows + FIXED * self.ranks

    @property
    def analysis(self) -> float:
        return 0.7 * self.factorisation


@dataclass(frozen=True)
class LevelSizes:
    """Counts of a multigrid hierarchy. Its coarsest level keeps all ranks waiting."""

    rows: float = 1
    finest_entries: float = 1
    level_entries: float = 1  # of all smoothed levels, as often as a cycle reads them
    interpolation_entries: float = 0
    galerkin_products: float = 0
    coarsest: FactorSize = FactorSize()
    ranks: int = 1

    @property
    def prices(self) -> Prices:
        cycle = SMOOTHING * self.level_entries + TRANSFER * self.interpolation_entries
        return Prices(PRODUCT * self.finest_entries, cycle + self.ranks * self.coarsest.substitution, COLUMN)

    @property
    def iteration(self) -> float:
        return self.prices.product + self.prices.cycle + PER_ROW * self.rows + FIXED * self.ranks

    @property
    def coarse_problem(self) -> float:
        return GALERKIN * self.galerkin_products + self.ranks * self.coarsest.factorisation

    @property
    def interpolation(self) -> float:
        return COARSENING * self.finest_entries + self.coarse_problem

    def widened(self, growth: float) -> LevelSizes:
        """With so many times the unknowns for each aggregate."""
        finest, last = self.finest_entries, self.coarsest
        return replace(
            self,
            level_entries=finest + growth**2 * (self.level_entries - finest),
            interpolation_entries=growth * self.interpolation_entries,
            galerkin_products=growth**1.5 * self.galerkin_products,
            coarsest=replace(last, rows=growth * last.rows, entries=growth**2 * last.entries),
        )


class CostEstimate(NamedTuple):
    """What a way to precondition should cost: to begin, and for a solve with a new or the same matrix.

    `objection` says why it is kept in reserve for the fallback.
    """

    entry: float
    new_matrix: float
    same_matrix: float
    is_exact: bool = False
    objection: str | None = None

    @classmethod
    def of_factor(cls, size: FactorSize) -> CostEstimate:
        entry, substitution = size.analysis + size.factorisation, size.substitution
        return cls(entry, size.factorisation + substitution, substitution, is_exact=True)

    @classmethod
    def of_multigrid(cls, rows: float, entries: float, ranks: int) -> CostEstimate:
        """Before it has run. An iteration is priced with its share of the coarse levels."""
        iteration = 3.5 * entries + 240 * rows + FIXED * ranks
        # Rows longer than a linear hexahedron's are of a higher degree, and GAMG gets the vertices alone.
        coarsening = 300 * min(entries, 81 * rows) + 9000 * rows + 100 * FIXED
        return cls(math.sqrt(ranks) * coarsening, 16 * iteration, 10 * iteration)
