"""Which parts of a kept preconditioner are rebuilt. Each pays for the work that it has lost."""

from __future__ import annotations

import math
from enum import Flag, auto

from .backoff import Backoff
from .cost_model import Prices
from .reuse import MIN_DIGITS, Progress, ReusePolicy

# Iterations a digit, beyond which a first search for a stiff region pays: 5% of a solid with ν = 0.499.
HEALTHY_RATE = 4.5
SLOWDOWN, PATIENT_STEPS = 2.0, 8  # a solve is slow at so many times the usual rate, and so many steps more
# Of rates, which an ageing interpolation must exceed to be blamed: test_an_interpolation_that_…
SCATTER = 1.3


class Part(Flag):
    NOTHING = 0
    VALUES = auto()  # a coarse problem, a factor, or the user's whole PC
    STRUCTURE = auto()  # an interpolation, or the test that a factor is that of a regular matrix
    MODES = auto()  # an interpolation, but only if the rigid-body modes have turned
    REGION = auto()  # the search for a stiff region


REBUILT = Part.VALUES | Part.STRUCTURE


class Ageing:
    """Of what one method has built. `values` follows the first of the parts."""

    def __init__(self, is_exact: bool = False) -> None:
        self.values, self.requested, self._prices = ReusePolicy(0.0, is_exact), Part.NOTHING, Prices()
        self.has_old_structure = False
        self._best_rates: dict[bool, float] = {}  # with this structure
        self._rates_before: dict[bool, float] = {}  # with the last one
        self._lost = self._lost_to_turn = 0.0  # beyond the scatter of the rates, and in all
        self._vain_rebuilds = Backoff()  # saves 3% of `plane_plasticity`
        self._vain_searches = Backoff()  # saves 15% of `rubber`
        self._has_region = self._has_searched_matrix = self._has_searched_structure = False

    @property
    def due(self) -> Part:
        parts, price = self.requested, self._prices.structure or math.inf
        if self.values.is_due:
            parts |= Part.VALUES
        if self.has_old_structure and self._lost > self._vain_rebuilds.factor * price:
            parts |= Part.STRUCTURE
        if self._lost_to_turn > price / 2:  # modes go on turning, so half will do: test_modes_that_…
            parts |= Part.MODES
        return parts

    def note_matrix(self, greatest_change: float) -> None:
        """Of log(d / d₀) over the diagonal, since the values were built."""
        self.has_old_structure, self._has_searched_matrix = bool(self._prices.structure), False
        self.values.note_matrix(greatest_change)
        if self._has_region and not self._vain_searches.sits_out():
            self.requested |= Part.REGION

    def note_built(self, parts: Part, prices: Prices, has_region_moved: bool | None) -> None:
        """`has_region_moved` is None without a region."""
        self._prices, self.requested, self._has_region = prices, Part.NOTHING, has_region_moved is not None
        if parts & REBUILT:
            self.values.note_rebuild(prices.values / prices.iteration)
        if Part.STRUCTURE in parts:
            self.has_old_structure = self._has_searched_structure = False
            self._rates_before, self.values.fresh_rates, self._best_rates = self.values.fresh_rates, {}, {}
            self._lost = self._lost_to_turn = 0.0
        if Part.REGION in parts:
            self._has_searched_matrix = self._has_searched_structure = True
            if has_region_moved is False:
                self._vain_searches.fail(2)
            else:
                self._vain_searches.succeed()

    def note_solve(self, progress: Progress) -> float:
        """Returns the iterations that old values have cost."""
        if self._prices.search and self.is_overdue(progress):
            self.requested |= Part.REGION  # another solver cannot ask within the solve
        steps, digits, is_augmented, _ = progress
        loss = self.values.note_solve(progress)
        if not (steps and self._prices.structure) or digits < MIN_DIGITS:
            return loss
        rate, fresh = steps / digits, self.values.fresh_rates[is_augmented]
        if (before := self._rates_before.pop(is_augmented, None)) is not None:  # did the new one help?
            (self._vain_rebuilds.succeed if rate < before / SCATTER else self._vain_rebuilds.fail)()
        best = self._best_rates[is_augmented] = min(fresh, self._best_rates.get(is_augmented, fresh))
        work = digits * self._prices.iteration
        self._lost += max(0.0, (min(rate, fresh) - SCATTER * best) * work)
        self._lost_to_turn = max(0.0, self._lost_to_turn + (rate - best) * work)
        return loss

    def is_overdue(self, progress: Progress) -> bool:
        """Would a rebuild, or the search for a stiff region, end the running solve sooner?"""
        if not self._prices.search:
            return bool(self._prices.values) and self.values.is_overdue(progress)
        rate = SLOWDOWN * max(self.values.fresh_rates.values(), default=math.inf)
        if not self._has_searched_structure:  # which shows what it can do: 5% of `rubber`
            rate = min(rate, HEALTHY_RATE)
        is_slow = progress.steps > rate * (max(progress.digits, 0) + 0.5) + PATIENT_STEPS
        return is_slow and not self._has_searched_matrix

    def note_abandoned(self, progress: Progress) -> float:
        """The solve was overdue or broke down. Returns the iterations that old values have cost."""
        if self._prices.search:
            self.requested |= Part.REGION | (Part.VALUES if self.values.is_stale else Part.NOTHING)
        elif self.values.is_stale:
            return self.values.note_abandoned(progress)
        else:  # a fresh factor that does not solve may be that of a singular matrix
            self.requested |= Part.STRUCTURE
        return 0.0
