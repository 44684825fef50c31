"""Is this the same matrix, or a near one? Told from its numbers: PETSc's counters miss some changes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from .arrays import Array, dot
from .collectives import Collectives

SAME = 1e-13  # relative difference of two products with one matrix; more could overturn a slow mode
TINY = float(np.finfo(float).tiny)
RUN = 16  # rows for each entry of a signature


def sameness(
    found: Array, expected: Array, probe: Array, diagonal: Array | None, collectives: Collectives
) -> Callable[[], bool]:
    """Are both the image of a random `probe` under one matrix? Its |D| evens the rows out. Collective.

    The sums ride with the next reduction.
    """
    weights, change = 1.0 if diagonal is None else 1 / diagonal, found - expected
    sums = collectives.later(
        dot(change, weights * change).real,
        dot(expected, weights * expected).real,
        0.0 if diagonal is None else dot(probe, diagonal * probe).real,
    )
    return lambda: bool(sums()[0] <= SAME**2 * (sums()[1] + sums()[2]))


def logs_of(diagonal: Array) -> Array:
    return np.asarray(np.log(np.maximum(abs(diagonal), TINY)))


def signature_of(logs: Array) -> Array:
    """A small stand-in for `logs_of`, with the same use: the means over runs of this rank's rows."""
    run = RUN if len(logs) > 64 * RUN else 1
    return logs[: len(logs) - len(logs) % run].reshape(-1, run) @ np.full(run, 1 / run)


class Drift:
    """Statistics of log(d / d₀) over the diagonals of two matrices. The properties are collective."""

    def __init__(self, logs: Array, earlier: Array, collectives: Collectives) -> None:
        self.by_row, self._collectives = logs - earlier, collectives

    @functools.cached_property
    def extremes(self) -> tuple[float, float]:
        return self._collectives.extremes(self.by_row)

    @functools.cached_property
    def _moments(self) -> tuple[float, float]:
        rows = self.by_row
        count, total, squares = self._collectives.sum(len(rows), rows.sum(), rows @ rows)
        return total / max(count, 1), squares / max(count, 1)

    @property
    def mean(self) -> float:
        return self._moments[0]

    @property
    def deviation(self) -> float:
        """Blind to a common factor, as `spread` is."""
        return math.sqrt(max(0.0, self._moments[1] - self.mean**2))

    @property
    def spread(self) -> float:
        return self.extremes[1] - self.extremes[0]

    @property
    def greatest(self) -> float:
        return max(self.extremes[1], -self.extremes[0])


def distance(collectives: Collectives, signature: Array, other: Array) -> float:
    return Drift(signature, other, collectives).deviation
