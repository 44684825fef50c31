"""A small stand-in for a matrix, from which its distance to another follows."""

from __future__ import annotations

import math

import numpy as np

from .arrays import Array
from .collectives import Collectives

RUN = 16  # rows for each entry


def signature_of(diagonal: Array) -> Array:
    """The mean of log |d| over runs of this rank's rows."""
    logs = np.log(abs(diagonal).clip(np.finfo(np.float32).tiny, np.finfo(np.float32).max), dtype=np.float32)
    run = RUN if len(logs) > 64 * RUN else 1
    return logs[: len(logs) - len(logs) % run].reshape(-1, run).mean(axis=1)


def distance(first: Array, second: Array, collectives: Collectives) -> float:
    """The standard deviation of their difference. Collective."""
    difference = (first - second).astype(float)
    count, total, squares = collectives.sum(len(difference), difference.sum(), difference @ difference)
    return math.sqrt(max(0.0, squares / count - (total / count) ** 2)) if count else 0.0
