"""The history of one sequence of systems, and the plans that follow from it.

It sees counts and prices alone, so it decides alike on all ranks and in every run.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from ..backend.arrays import Array
from .ageing import REBUILT, Ageing, Part
from .backoff import Backoff
from .choice import Choice, is_other_pattern
from .cost_model import CostEstimate, Prices
from .payoff import Payoff
from .reuse import Progress

SLOW, STALLED = "a solve was slow with the old one", "the iteration has stalled"


class Route(Enum):
    DIRECT = auto()  # x = M⁻¹b, by a fresh factor
    RECYCLED = auto()  # CG with the space
    PLAIN = auto()  # CG without it
    FALLBACK = auto()  # for a system that CG cannot take


class Plan(NamedTuple):
    """A set-up builds at least `parts` of `method`. A solve takes `route`."""

    method: str = ""
    parts: Part = Part.NOTHING
    route: Route = Route.RECYCLED
    cause: str = ""


class Controller:
    """`needs_factor` and `needs_skew` are what a fallback without headway asks of the next set-up."""

    def __init__(self) -> None:
        self._choice, self._entries, self._ageing = Choice(), 0.0, Ageing()
        self._prices, self._set_up_work = Prices(), 0.0
        self._is_new_matrix = self._may_choose = False
        self.needs_factor = self.needs_skew = False
        self._cause_of_request = SLOW
        self._failures_of_cg, self._cause_of_failure = Backoff(), ""
        self.negative_direction: Array | None = None  # of the matrix on which CG last failed

    # The preconditioner.

    def note_pattern(self, entries: float, begin_with: str | None) -> None:
        if is_other_pattern(entries, self._entries):
            self._choice, self._entries = Choice(begin_with), entries

    def note_matrix(self, greatest_change: float) -> None:
        """Of log(d / d₀) over the diagonal, since the preconditioner's values were built."""
        self._is_new_matrix = True
        self._ageing.note_matrix(greatest_change)

    def plan_set_up(self, estimates: Mapping[str, CostEstimate], wants_factor: bool = False) -> Plan | None:
        """Where no price decides, the first of the `estimates` runs. None if none may."""
        self._choice.offer(estimates)
        self._may_choose, self.needs_factor = not wants_factor, False
        allowed = [name for name, cost in estimates.items() if not cost.objection]
        wanted = [
            n for n in allowed if (estimates[n].is_exact if wants_factor else n == self._choice.preferred)
        ]
        if not allowed:
            return None
        method, was_asked = (wanted or allowed)[0], self._ageing.requested & REBUILT
        cause, self._cause_of_request = (
            self._cause_of_request if was_asked else "the old one no longer pays",
            SLOW,
        )
        return Plan(method, self._ageing.due, cause=cause)

    def note_closed(self, is_exact: bool = False) -> None:
        """What was built is gone. `is_exact` is of the method that follows."""
        self._ageing, self._set_up_work, self._is_new_matrix = Ageing(is_exact), 0.0, True

    def note_method(self, name: str, estimates: Mapping[str, CostEstimate], failed: list[str]) -> None:
        self._choice.offer(estimates)
        for each in failed:
            self._choice.note_failure(each, successor=name)
        self._choice.note_method(name)

    def note_built(self, parts: Part, prices: Prices, work: float, has_region_moved: bool | None) -> None:
        self._prices, self._set_up_work = prices, self._set_up_work + work
        self._ageing.note_built(parts, prices, has_region_moved)

    def request_rebuild(self, cause: str) -> None:
        self._cause_of_request = cause
        self._ageing.requested |= Part.STRUCTURE

    @property
    def is_due(self) -> bool:
        """Is a set-up worth its price even if the matrix stays?"""
        has_rival = self._may_choose and self._choice.preferred != self._choice.current
        return has_rival or bool(self._ageing.due & ~Part.MODES)

    def _work_of(self, progress: Progress) -> float:
        return self._set_up_work + (progress.steps + 1) * self._prices.iteration

    def is_overdue(self, progress: Progress) -> bool:
        """Would a rebuild or another method end this solve sooner?"""
        work = self._work_of(progress.projected)
        return self._ageing.is_overdue(progress) or (
            self._may_choose and self._choice.is_overdue(work, self._is_new_matrix)
        )

    def would_search(self, progress: Progress) -> bool:
        """For a stiff region, which may find nothing, so that another method must follow."""
        return bool(self._prices.search) and self._ageing.is_overdue(progress)

    def note_abandoned(self, progress: Progress) -> float:
        """Ahead of a set-up within the solve. Returns the iterations that reuse has cost."""
        if self.is_overdue(progress) and not self._ageing.is_overdue(progress):
            self._choice.note_solve(2 * self._work_of(progress.projected), self._is_new_matrix)
            return 0.0
        if self._prices.search:
            self._set_up_work = self._work_of(progress)
        return self._ageing.note_abandoned(progress)

    def escalate(self, progress: Progress, may_factor: bool, omits_skew: bool) -> bool:
        """The fallback makes no headway. True if the next set-up will try a stronger preconditioner."""
        if self._ageing.values.is_exact:
            if not self._ageing.values.is_stale:
                return False
            self._ageing.note_abandoned(progress)
        elif may_factor:
            self.needs_factor = True
        elif self._ageing.has_old_structure:
            self.request_rebuild(STALLED)
        elif omits_skew:
            self.needs_skew = True
        else:
            return False
        return True

    def note_solve(self, progress: Progress) -> float:
        """Returns the iterations that reuse has cost."""
        self._choice.note_solve(self._work_of(progress), self._is_new_matrix)
        self._is_new_matrix, self._set_up_work = False, 0.0
        return self._ageing.note_solve(progress)

    # The route of a solve.

    def plan_solve(self, payoff: Payoff, is_exact: bool, has_fallback: bool, obstacle: str | None) -> Plan:
        """`obstacle` says why CG cannot run."""
        if is_exact:
            return Plan(route=Route.DIRECT)
        if has_fallback and not obstacle and self._failures_of_cg.sits_out():
            obstacle = self._cause_of_failure
        if obstacle:
            return Plan(route=Route.FALLBACK, cause=obstacle)
        return Plan(route=Route.PLAIN if payoff.cause else Route.RECYCLED, cause=payoff.cause)

    def note_failure_of_cg(self, cause: str, negative_direction: Array | None) -> None:
        self._failures_of_cg.fail()
        self._cause_of_failure, self.negative_direction = cause, negative_direction

    def note_success_of_cg(self) -> None:
        self._failures_of_cg.succeed()
        self.negative_direction = None
