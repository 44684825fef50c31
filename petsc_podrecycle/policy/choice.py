"""Which method runs: begin with the one whose first solve looks cheapest, then change when that pays."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from .backoff import Backoff
from .cost_model import CostEstimate
from .reuse import running_mean

# Of multigrid's first solve, for a factor to begin, since later matrices cost it more: 5% of heat in a plane.
MARGIN = 0.85
# A run of losses will go on for so many times its length, which saves 38% of a modal analysis, or twice that
# on one matrix, which saves 3% of `moving_load`.
LASTING = 3
OTHER_PATTERN = 0.25  # change of the number of entries from which estimates begin afresh


def is_other_pattern(entries: float, earlier: float) -> bool:
    return abs(entries - earlier) > OTHER_PATTERN * earlier


@dataclass
class Losses:
    """The work lost by not using a method: so far, in the rest of a run of losses, and in the last solve."""

    past: float = 0.0
    foreseen: float = 0.0
    last: float = 0.0


class Choice:
    """Changes to another method once the work lost to it exceeds the price of beginning there."""

    def __init__(self, first: str | None = None) -> None:
        self.estimates: dict[str, CostEstimate] = {}  # of the methods that can take the present matrix
        self.current = first
        # The work of a solve, by method and whether A was new. It saves 18% of `plane_plasticity`.
        self._seen: dict[tuple[str, bool], float] = {}
        self._losses: dict[str, Losses] = defaultdict(Losses)
        self._patience = Backoff()
        self._is_paid_for = False  # the price of beginning covers the next solve: 34% of a modal analysis

    def offer(self, estimates: Mapping[str, CostEstimate]) -> None:
        self.estimates = {name: cost for name, cost in estimates.items() if cost.entry < math.inf}

    def _rivals(self) -> list[str]:
        return [name for name, cost in self.estimates.items() if not cost.objection and name != self.current]

    def _expected(self, name: str, is_new_matrix: bool) -> float:
        cost = self.estimates[name]
        modelled = cost.new_matrix if is_new_matrix else cost.same_matrix
        seen = self._seen.get((name, is_new_matrix), modelled)
        return min(seen, modelled) if cost.is_exact else seen  # a factor can always be renewed

    def _pays(self, name: str, loss: float) -> bool:
        return self._losses[name].past + loss > self._patience.factor * self.estimates[name].entry

    def _first_solve(self, name: str) -> float:
        cost = self.estimates[name]
        return (cost.entry + cost.same_matrix) / (MARGIN if cost.is_exact else 1)

    @property
    def preferred(self) -> str | None:
        rivals = self._rivals()
        if self.current in self.estimates and not self.estimates[self.current].objection:
            rivals = [name for name in rivals if self._pays(name, self._losses[name].foreseen)]
        return min(rivals, key=self._first_solve, default=self.current)

    def is_overdue(self, work: float, is_new_matrix: bool) -> bool:
        """Within a solve that will take `work`, as the next will. It saves 12% of a solid with ν = 0.499."""
        if self.current not in self.estimates or self.estimates[self.current].is_exact:
            return False
        rivals = self._rivals()
        return any(self._pays(name, 2 * (work - self._expected(name, is_new_matrix))) for name in rivals)

    def note_method(self, name: str) -> None:
        if name != self.current:
            self.current, self._is_paid_for = name, name in self.estimates and self.estimates[name].is_exact
            self._losses.clear()

    def note_failure(self, name: str, successor: str) -> None:
        """Of a method's set-up. Each doubles the wait for the next attempt."""
        self.current = successor
        self._patience.fail()
        self._losses[name] = Losses(last=self._losses[name].last)

    def note_solve(self, work: float, is_new_matrix: bool) -> None:
        """`work` holds the set-up for this solve."""
        if self._is_paid_for or self.current is None:
            self._is_paid_for = False
            return
        for name in self._rivals():
            before, loss = self._losses[name], work - self._expected(name, is_new_matrix)
            is_run = loss > 0 and before.last > 0
            foreseen = before.foreseen + LASTING * (2 - is_new_matrix) * loss if is_run else 0.0
            # Gains may pay for one rebuild of a factor that then serves many solves: 25% of a modal analysis.
            own = self.estimates.get(self.current)
            credit = own.new_matrix if own and own.is_exact and not is_new_matrix else 0.0
            self._losses[name] = Losses(max(-credit, before.past + loss), foreseen, loss)
        key = self.current, is_new_matrix
        self._seen[key] = running_mean(self._seen.get(key), work)
