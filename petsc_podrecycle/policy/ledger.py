"""Adds up a summary, draws the tips from it, and prints it when the solver or the preconditioner ends."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ..backend.log import Attempts, Kind, Log, with_attempts
from ..settings import PREFIX
from ..summary import MOST_TIPS, Summary

SET_UP, APPLICATIONS, PRODUCTS = "preconditioner set-up", "preconditioner applications", "products with A"
TRUNCATION, REST = "updating the space", "projections, vectors and Python"
LARGE_SHARE, MANY_ITERATIONS = 0.3, 25  # of the time, and in a solve, from which a tip is worth giving


class Spent(NamedTuple):
    """By part."""

    seconds: Mapping[str, float]
    megabytes: Mapping[str, float]
    abandoned: Attempts


def decisions_in(log: Log) -> list[str]:
    return [f"{what}: {why}" for what, why in (log.of(Kind.CHOICE) | log.of(Kind.BUILT)).items()]


class _Printer:
    """Apart from the ledger, so that it can still act when that is collected or the program ends."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self.is_due = summary, False

    def __call__(self) -> None:
        if self.is_due:
            print(self._summary, flush=True)
        self.is_due = False


class Ledger:
    """Nothing here is collective."""

    def __init__(self, is_root: bool, title: str = "PODRecycle") -> None:
        self._summary, self._is_root = Summary(title=title), is_root
        self._advice: str | None = None  # after the last failure
        self.release = _Printer(self._summary)
        weakref.finalize(self, self.release)

    @property
    def summary(self) -> Summary:
        return copy.deepcopy(self._summary)

    def add_work(self, spent: Spent, decisions: Iterable[str], is_printed: bool) -> None:
        summary, self.release.is_due = self._summary, is_printed and self._is_root
        for part, seconds in spent.seconds.items():
            summary.seconds[part] = summary.seconds.get(part, 0.0) + seconds
        for part, size in spent.megabytes.items():
            summary.peak_megabytes[part] = max(size, summary.peak_megabytes.get(part, 0.0))
        summary.abandoned = with_attempts(summary.abandoned, spent.abandoned)
        summary.decisions.update(decisions)

    def add_solve(self, iterations: int, reason: int, log: Log, could_share: bool = False) -> None:
        """After its work. `could_share` if the solver has no named space."""
        summary = self._summary
        summary.solves, summary.iterations = summary.solves + 1, summary.iterations + iterations
        summary.failures += reason < 0
        summary.methods["".join(log.of(Kind.METHOD))] += 1
        self._advice = next(iter(log.of(Kind.FAILURE)), self._advice)
        summary.tips = tuple(self._tips(log, could_share))[:MOST_TIPS]

    def _tips(self, log: Log, could_share: bool) -> Iterator[str]:
        summary = self._summary
        total, iterations = sum(summary.seconds.values()) or 1.0, summary.iterations / summary.solves
        if self._advice:
            yield f"{summary.failures} of the solves failed. The last time, {self._advice}."
        if (share := summary.seconds.get(SET_UP, 0.0) / total) > LARGE_SHARE:
            yield from (f"The set-up takes {share:.0%} of the time. {tip}" for tip in log.of(Kind.SET_UP_TIP))
        if iterations > MANY_ITERATIONS:
            yield from (
                f"A solve takes {iterations:.0f} iterations. {tip}" for tip in log.of(Kind.ITERATION_TIP)
            )
        if summary.solves == 1 and could_share:
            yield f"There was one solve. If each has a new KSP, let them share -{PREFIX}space NAME."
