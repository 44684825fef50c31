"""When RecycledGAMG rebuilds its coarse problem, and when its interpolation.

Both are rent-or-buy decisions: rebuild once the iterations lost add up to the price. A rate is iterations
per tenfold fall of the natural norm, which depends little on the right-hand side.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from .costs import Prices

# Time for each stored entry, in flops of PETSc's AIJ product; benchmarks/kernels.py measures the parts.
PRODUCT, SMOOTHING, TRANSFER, SUBSTITUTION, COARSENING = 0.65, 1.0, 2.0, 2.2, 450.0
COLUMN = 0.3  # of A Y, over a product
GALERKIN, FACTOR_ENTRY, FACTOR_FLOP = 0.35, 25.0, 0.1
PER_ROW = 12.0  # CG's own work in an iteration

MIN_DIGITS = 2.0  # for a rate to count
MEMORY = 0.7  # weight of the past in running means
FIRST_SENSITIVITY, LEAST_SENSITIVITY = 0.5, 0.03
GLOBAL_CHANGE = 0.5  # root mean square of log(d / d₀) beyond which no coarse problem serves
HEALTHY_RATE = 6.0  # with the right near null space, even thin solids need no more
WITHOUT_ROTATIONS = 2 / 3  # of the iterations are lost, at least, on a solid that has translations alone
SCATTER = 1.3  # of rates, which an ageing interpolation must exceed to be blamed


class Rebuild(IntEnum):
    NOTHING, COARSE, INTERPOLATION = range(3)


@dataclass(frozen=True)
class Sizes:
    """Counts of the hierarchy, summed over the ranks. The coarsest level keeps all ranks waiting."""

    rows: float = 1
    finest_entries: float = 1
    level_entries: float = 1  # of all smoothed levels, as often as a cycle reads them
    interpolation_entries: float = 0
    galerkin_products: float = 0
    factor_entries: float = 0
    coarsest_rows: float = 1
    ranks: int = 1

    @property
    def prices(self) -> Prices:
        cycle = SMOOTHING * self.level_entries + TRANSFER * self.interpolation_entries
        return Prices(
            PRODUCT * self.finest_entries, cycle + SUBSTITUTION * self.factor_entries * self.ranks, COLUMN
        )

    def in_iterations(self, part: Rebuild) -> float:
        entries = self.factor_entries
        price = GALERKIN * self.galerkin_products
        price += self.ranks * entries * (FACTOR_ENTRY + FACTOR_FLOP * entries / self.coarsest_rows)
        price += COARSENING * self.finest_entries * (part == Rebuild.INTERPOLATION)
        return price / (self.prices.product + self.prices.cycle + PER_ROW * self.rows)


def _mean(past: float | None, value: float) -> float:
    return value if past is None else MEMORY * past + (1 - MEMORY) * value


class RebuildPolicy:
    """Rates are kept apart for solves with and without a recycled space."""

    def __init__(self) -> None:
        self.sizes = Sizes()
        self.matrices = self.coarse_builds = self.interpolation_builds = 0
        self._requested = Rebuild.NOTHING
        self._is_stale = self._has_aged = False  # the coarse problem; the interpolation
        self._change = 0.0
        self._iterations: float | None = None  # in a solve
        self._fresh_rates: dict[bool, float] = {}  # with a current coarse problem
        self._best_rates: dict[bool, float] = {}  # with this interpolation
        self._lost = self._lost_to_interpolation = 0.0
        self._lost_without_modes, self._mode_updates = 0.0, 0
        self._spent = 0
        self._excess, self._exposure = FIRST_SENSITIVITY, 1.0
        self._patience, self._rates_before = 1.0, dict(self._fresh_rates)

    @property
    def due(self) -> Rebuild:
        price = self.sizes.in_iterations
        if self._has_aged and self._lost_to_interpolation > self._patience * price(Rebuild.INTERPOLATION):
            return Rebuild.INTERPOLATION
        if not self._is_stale:
            return self._requested
        if self._iterations is None:  # nothing is known, as under a solver that applies the PC once
            return max(self._requested, Rebuild.COARSE)
        # The loss grows with the change of the diagonal, at a rate that the stale solves so far have shown.
        expected = max(LEAST_SENSITIVITY, self._excess / self._exposure) * self._change * self._iterations
        return max(self._requested, Rebuild(self._lost + expected > price(Rebuild.COARSE)))

    def request(self, part: Rebuild) -> None:
        self._requested = max(self._requested, part)

    def note_matrix(self, greatest_change: float, mean_change: float) -> None:
        """Of log(d / d₀) over the diagonal, since the coarse problem was built."""
        self.matrices += 1
        self._is_stale, self._has_aged, self._change = True, True, greatest_change
        if mean_change > GLOBAL_CHANGE:
            self.request(Rebuild.COARSE)

    def note_rebuild(self, part: Rebuild, sizes: Sizes) -> None:
        self.sizes, self._requested, self._is_stale, self._lost = sizes, Rebuild.NOTHING, False, 0.0
        self.coarse_builds += 1
        if part == Rebuild.INTERPOLATION:
            self.interpolation_builds += 1
            self._has_aged, self._lost_to_interpolation = False, 0.0
            self._rates_before, self._fresh_rates, self._best_rates = self._fresh_rates, {}, {}

    def note_solve(self, iterations: int, digits: float, is_augmented: bool) -> float:
        """Return the iterations that a stale coarse problem has cost."""
        if not iterations:
            return 0.0
        self._iterations = _mean(self._iterations, iterations)
        if digits < MIN_DIGITS:
            self._lost += self._is_stale * self._change * iterations * FIRST_SENSITIVITY
            return 0.0
        excess = 0.0
        rate, fresh = iterations / digits, self._fresh_rates.get(is_augmented)
        if self._is_stale and fresh is not None:
            excess = iterations - fresh * digits
            self._lost = max(0.0, self._lost + excess)
            self._excess = MEMORY * self._excess + excess
            self._exposure = MEMORY * self._exposure + self._change * iterations + 1e-3
        if not self._is_stale or fresh is None or rate < fresh:
            fresh = self._fresh_rates[is_augmented] = _mean(fresh, rate)
        if (
            before := self._rates_before.pop(is_augmented, None)
        ) is not None:  # did the new interpolation help?
            self._patience = 1.0 if rate < before / SCATTER else 2 * self._patience
        best = self._best_rates[is_augmented] = min(fresh, self._best_rates.get(is_augmented, fresh))
        self._lost_to_interpolation += max(0.0, (min(rate, fresh) - SCATTER * best) * digits)
        self._lost_without_modes += max(0.0, iterations - excess - HEALTHY_RATE * digits)
        self._spent += iterations
        return max(0.0, excess)

    def wants_modes(self, is_vector_field: bool) -> bool:
        """Has the lack of near null vectors cost the price of an interpolation built from slow modes?"""
        lacks_rotations = is_vector_field and not self._mode_updates
        lost = max(self._lost_without_modes, lacks_rotations * WITHOUT_ROTATIONS * self._spent)
        return lost > 4**self._mode_updates * self.sizes.in_iterations(Rebuild.INTERPOLATION)

    def note_modes(self) -> None:
        self._mode_updates, self._lost_without_modes = self._mode_updates + 1, 0.0
        self.request(Rebuild.INTERPOLATION)
