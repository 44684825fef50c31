"""Which part of a multigrid hierarchy is rebuilt: the coarse problem, or the interpolation too."""

from __future__ import annotations

import math
from enum import IntEnum

from .cost_model import LevelSizes
from .reuse import MIN_DIGITS, Progress, ReusePolicy

GLOBAL_CHANGE = 0.5  # root mean square of log(d / d₀) beyond which no coarse problem serves
HEALTHY_RATE = 4.5  # iterations a digit, beyond which a first search for a stiff region pays
SLOWDOWN, PATIENT_STEPS = (
    2.0,
    8,
)  # a solve with so many times the usual rate, and so many steps more, is suspect
SCATTER = 1.3  # of rates, which an ageing interpolation must exceed to be blamed


class Rebuild(IntEnum):
    NOTHING, COARSE, INTERPOLATION = range(3)


class RebuildPolicy:
    """The coarse problem follows `ReusePolicy`. The interpolation pays for what a fresh one still loses."""

    def __init__(self) -> None:
        self.sizes, self._coarse = LevelSizes(), ReusePolicy(price=0.0)
        self.matrices = self.coarse_builds = self.interpolation_builds = 0
        self._requested, self._reason = Rebuild.NOTHING, ""
        self._has_aged = False  # the interpolation
        self._best_rates: dict[bool, float] = {}  # with this interpolation
        self._rates_before: dict[bool, float] = {}  # with the last one
        self._lost = self._lost_to_turn = 0.0  # beyond the scatter of the rates, and in all
        self._patience = 1.0

    @property
    def _price(self) -> float:
        return self.sizes.interpolation / self.sizes.iteration

    @property
    def due(self) -> Rebuild:
        if self._has_aged and self._lost > self._patience * self._price:
            return Rebuild.INTERPOLATION
        return max(self._requested, Rebuild(self._coarse.is_due))

    @property
    def is_stale(self) -> bool:
        """Is any part that of an earlier matrix?"""
        return self._has_aged

    @property
    def has_stale_coarse_problem(self) -> bool:
        return self._coarse.is_stale

    @property
    def reason(self) -> str:
        """For the rebuild that is due."""
        return self._reason if self._requested == self.due else "the old one no longer pays"

    def request(self, part: Rebuild, reason: str) -> None:
        if part > self._requested:
            self._requested, self._reason = part, reason

    def note_matrix(self, greatest_change: float, mean_change: float) -> None:
        """Of log(d / d₀) over the diagonal, since the coarse problem was built."""
        self.matrices, self._has_aged = self.matrices + 1, True
        self._coarse.note_matrix(greatest_change)
        if mean_change > GLOBAL_CHANGE:
            self._coarse.request()

    def note_rebuild(self, part: Rebuild, sizes: LevelSizes) -> None:
        self.sizes, self._requested, coarse = sizes, Rebuild.NOTHING, self._coarse
        coarse.price = sizes.coarse_problem / sizes.iteration
        coarse.note_rebuild()
        self.coarse_builds += 1
        if part == Rebuild.INTERPOLATION:
            self.interpolation_builds += 1
            self._has_aged, self._lost, self._lost_to_turn = False, 0.0, 0.0
            self._rates_before, coarse.fresh_rates, self._best_rates = coarse.fresh_rates, {}, {}

    def note_solve(self, progress: Progress) -> float:
        """Returns the iterations that a stale coarse problem has cost."""
        steps, digits, is_augmented, _ = progress
        loss = self._coarse.note_solve(progress)
        if not steps or digits < MIN_DIGITS:
            return loss
        rate, fresh = steps / digits, self._coarse.fresh_rates[is_augmented]
        if (before := self._rates_before.pop(is_augmented, None)) is not None:  # did the new one help?
            self._patience = 1.0 if rate < before / SCATTER else 2 * self._patience
        best = self._best_rates[is_augmented] = min(fresh, self._best_rates.get(is_augmented, fresh))
        self._lost += max(0.0, (min(rate, fresh) - SCATTER * best) * digits)
        self._lost_to_turn = max(0.0, self._lost_to_turn + (rate - best) * digits)
        return loss

    @property
    def suspects_modes(self) -> bool:
        """Would a new interpolation pay, if the modes have turned? They go on, so half the price will do."""
        return self._lost_to_turn > self._price / 2

    def has_slowed_down(self, progress: Progress, was_searched: bool) -> bool:
        """Once a search has shown what this interpolation can do, only its own rates count."""
        rate = SLOWDOWN * max(self._coarse.fresh_rates.values(), default=math.inf)
        rate = rate if was_searched else min(rate, HEALTHY_RATE)
        return progress.steps > rate * (max(progress.digits, 0) + 0.5) + PATIENT_STEPS
