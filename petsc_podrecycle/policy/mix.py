"""How many solutions, slow modes and POD modes `auto` keeps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array
from .cost_model import SMALL, Costs

JUDGED = 6  # recent solutions on which the worth of older ones is measured; covers a Newton cycle
SPARE_SOLUTIONS = 6  # kept beyond the proven number, so that a longer memory can prove itself
FIRST_SOLUTIONS = 12
# With d modes, iterations per digit go as (d + OFFSET)^-DECAY. Weyl's law gives 1/3 in three dimensions
# and 1/2 in two; modes that were learned on other matrices gain a little less.
OFFSET, DECAY = 4, 0.3
LEAST_RATE = 1.2  # iterations per digit that the bulk of the spectrum takes, which no mode saves
POD_SHARE = 0.2  # of the modes


class Mix(NamedTuple):
    """How many vectors of each kind; POD modes fill what is left of `size`."""

    size: int
    solutions: int
    slow_modes: int


@dataclass(frozen=True)
class Forecast:
    """What the next solve should look like if the space stays as it is."""

    costs: Costs
    iterations: float
    iterations_per_digit: float
    digits: float
    mix: Mix | None


def predicted_digits(history: Array, count: int, at_most: float) -> Array:
    """For s = 0 … count, the digits of a recent solution that the s before it predict, on average."""
    gains = np.zeros((min(JUDGED, history.shape[1]), count + 1))
    for newest, gain in enumerate(gains):
        solution, earlier = history[:, newest], history[:, newest + 1 : newest + 1 + count]
        # The last column of R holds the solution's parts along the earlier ones, then the rest.
        triangle = np.asarray(np.linalg.qr(np.column_stack([earlier, solution]), mode="r"))
        parts = abs(triangle[:, -1]) ** 2
        left = np.cumsum(parts[::-1])[::-1]
        if left[0] > 0:
            digits = -0.5 * np.log10(np.maximum(left / left[0], 100.0**-at_most))
            gain[: len(digits)], gain[len(digits) :] = digits, digits[-1]
    return np.asarray(gains.mean(axis=0))


def _slowdown(modes: Array, forecast: Forecast) -> Array:
    present = 0 if forecast.mix is None else forecast.mix.size - forecast.mix.solutions
    rate = forecast.iterations_per_digit or forecast.iterations / forecast.digits
    share = max(0.0, 1 - LEAST_RATE / rate) if rate and forecast.costs.rows >= SMALL else 1.0
    return np.asarray(1 - share + share * ((modes + OFFSET) / (present + OFFSET)) ** -DECAY)


def affordable_modes(room: int, solutions: int, forecast: Forecast) -> int:
    """The number of modes, up to `room`, that minimises the modelled cost of a solve."""
    modes = np.arange(room + 1)
    iterations = forecast.iterations * _slowdown(modes, forecast)
    return int(np.argmin(iterations + forecast.costs.overhead(solutions + modes, iterations)))


def _proven_solutions(keep: int, most: int, present: int, history: Array, forecast: Forecast) -> int:
    """The number, up to `most`, that would have made the recent solves cheapest."""
    # Older solutions are known only as projections on a space that holds the newer, and would flatter.
    gains = predicted_digits(history[:, : present + 1], most, forecast.digits)
    solutions, modes = np.ogrid[: most + 1, : keep + 1]
    saved = forecast.iterations_per_digit * (gains - gains[present])[:, None]
    iterations = np.maximum(0, forecast.iterations - saved) * _slowdown(modes, forecast)
    cost = iterations + forecast.costs.overhead(solutions + modes, iterations)
    return int(np.where(solutions + modes <= keep, cost, np.inf).min(axis=1).argmin())


def choose_mix(keep: int, history: Array, forecast: Forecast) -> Mix:
    """`history` holds the solutions in A-orthonormal coordinates, newest first."""
    most, wanted = max(1, 2 * keep // 3), history.shape[1]
    # What is dropped cannot come back, so keep all at first and then shrink by one at a time.
    if wanted > FIRST_SOLUTIONS:
        present = 0 if forecast.mix is None else min(most, forecast.mix.solutions)
        proven = _proven_solutions(keep, most, present, history, forecast)
        wanted = min(wanted, max(proven + SPARE_SOLUTIONS, present - 1))
    wanted = min(wanted, most)
    count = affordable_modes(keep - wanted, wanted, forecast)
    if forecast.mix is not None:
        count = min(keep - wanted, max(count, forecast.mix.size - forecast.mix.solutions - 2))
    return Mix(wanted + count, wanted, count - int(POD_SHARE * count))
