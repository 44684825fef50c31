"""Adds each solve to the summary, draws the tips from it, and prints it when the solver ends."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..backend.log import Kind, Log
from ..report import SolveReport
from ..settings import PREFIX, Settings
from ..summary import MOST_TIPS, Summary

SET_UP, APPLICATIONS, PRODUCTS = "preconditioner set-up", "preconditioner applications", "products with A"
TRUNCATION, REST = "updating the space", "projections, vectors and Python"
LARGE_SHARE, MANY_ITERATIONS = 0.3, 25  # of the time, and in a solve, from which a tip is worth giving


class Spent(NamedTuple):
    """By one solve, by part. The same on all ranks."""

    seconds: Mapping[str, float]
    megabytes: Mapping[str, float]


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

    def __init__(self, is_root: bool) -> None:
        self._summary, self._is_root = Summary(), is_root
        self._advice: str | None = None  # after the last failure
        self.release = _Printer(self._summary)
        weakref.finalize(self, self.release)

    @property
    def summary(self) -> Summary:
        return copy.deepcopy(self._summary)

    def add(self, report: SolveReport, spent: Spent, log: Log, settings: Settings) -> None:
        summary, self.release.is_due = self._summary, settings.summary and self._is_root
        summary.solves, summary.iterations = summary.solves + 1, summary.iterations + report.iterations
        summary.failures += report.reason < 0
        summary.methods[report.method] += 1
        for part, seconds in spent.seconds.items():
            summary.seconds[part] = summary.seconds.get(part, 0.0) + seconds
        for part, size in spent.megabytes.items():
            summary.peak_megabytes[part] = max(size, summary.peak_megabytes.get(part, 0.0))
        decisions = log.of(Kind.CHOICE) | log.of(Kind.BUILT)
        summary.decisions.update([*(f"{what}: {why}" for what, why in decisions.items()), *report.notes])
        self._advice = next(iter(log.of(Kind.FAILURE)), self._advice)
        summary.tips = tuple(self._tips(log, settings))[:MOST_TIPS]

    def _tips(self, log: Log, settings: Settings) -> Iterator[str]:
        summary = self._summary
        total, iterations = sum(summary.seconds.values()) or 1.0, summary.iterations / summary.solves
        if self._advice:
            yield f"{summary.failures} of the solves failed. The last time, {self._advice}."
        if (share := summary.seconds[SET_UP] / total) > LARGE_SHARE:
            yield from (f"The set-up takes {share:.0%} of the time. {tip}" for tip in log.of(Kind.SET_UP_TIP))
        if iterations > MANY_ITERATIONS:
            yield from (
                f"A solve takes {iterations:.0f} iterations. {tip}" for tip in log.of(Kind.ITERATION_TIP)
            )
        if summary.solves == 1 and settings.space is None:
            yield f"There was one solve. If each has a new KSP, let them share -{PREFIX}space NAME."
