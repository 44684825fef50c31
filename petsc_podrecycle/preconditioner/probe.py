"""Does a preconditioner M from an earlier matrix still treat the slow modes of this one about right?

If it does not, ‖M⁻¹r‖ / ‖M⁻¹b‖ no longer follows the error, and a solver ends early. The diagonal cannot
tell: a mass of a thousandth of it can stiffen the slowest mode a thousandfold.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..backend.arrays import Array
from ..backend.collectives import Collectives

Map = Callable[[Array], Array]

NOTICED = 0.3  # change of M⁻¹A v, where v is about 1, from which v is followed further
STEPS = 6
# An eigenvalue of M⁻¹A outside these bounds misleads the norm: tests/preconditioner/test_sudden_changes.py.
LEAST_GAIN, MOST_GAIN = 0.1, 2.0
SUDDEN = "the old one would misjudge the slow modes of this matrix"


class SmoothProbe:
    """A vector v = 1 + z. The constant feels masses and supports, and z, a response to noise, slow modes.

    `scales` is the diagonal of A. `applications` counts those of M⁻¹. The methods are collective.
    """

    def __init__(self, scales: Array, multiply: Map, precondition: Map, collectives: Collectives) -> None:
        self._collectives, self.applications = collectives, 0
        noise = np.random.default_rng(collectives.comm.rank).standard_normal(len(scales))
        response = np.nan_to_num(precondition(np.sqrt(scales) * noise))
        self._vector = 1 + response / (2 * self._size(response) or 1)
        self.accept(multiply)

    def _size(self, values: Array) -> float:
        greatest = float(abs(values).max(initial=0))
        return self._collectives.extremes(np.array([math.inf if math.isnan(greatest) else greatest]))[1]

    def accept(self, multiply: Map) -> None:
        """Later matrices are compared with this one."""
        self._image = np.array(multiply(self._vector))

    def has_changed(self, multiply: Map, precondition: Map) -> bool:
        """By one product and one application, which see every entry of A."""
        self.applications += 1
        change = abs(precondition(multiply(self._vector) - self._image)).max(initial=0)
        return bool(self._collectives.sum(not change <= NOTICED)[0])

    def gain(self, multiply: Map, precondition: Map) -> float:
        """‖M⁻¹A e‖ / ‖e‖ for what the steps e <- e − M⁻¹A e leave of v, or 1 if they remove it."""
        error, size = self._vector.copy(), self._size(self._vector)
        for _ in range(STEPS):
            self.applications += 1
            step = precondition(multiply(error))
            gain = self._size(step) / size
            error -= step
            if (size := self._size(error)) < NOTICED / 2:
                return 1.0
            if gain > 10 * MOST_GAIN:
                break
        return gain

    def still_suits(self, multiply: Map, precondition: Map) -> bool:
        """Of an M that is wholly that of the earlier matrix."""
        if not self.has_changed(multiply, precondition):
            return True
        suits = LEAST_GAIN <= self.gain(multiply, precondition) <= MOST_GAIN
        if suits:
            self.accept(multiply)
        return suits
