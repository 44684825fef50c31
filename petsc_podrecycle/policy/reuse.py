"""When to rebuild a factor, a coarse problem, or the user's PC under `pc_refresh auto`.

Rebuild once the iterations lost, with those that the next solve will lose, exceed the price of doing so.
A rate is iterations per tenfold fall of the natural norm, which depends little on the right-hand side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

MIN_DIGITS, USUAL_DIGITS = 2.0, 6.0  # for a rate to count; of a solve
MEMORY = 0.7  # weight of the past in running means
# The next solve will lose sensitivity · change of its iterations, or of LEAST_RATE a digit if that is more:
# 10% of `bent_beam`. With an exact part, whose error falls by about `change` in each step, the root of the
# change fits better. That saves a third of a modal analysis, as does counting all the solves of a matrix.
FIRST_SENSITIVITY, LEAST_RATE = 0.5, 3.0
UNSEEN_CHANGE = 1e-6  # a matrix can change off its diagonal alone
UNAVOIDABLE = (
    0.75  # share of the least loss so far that would return after a rebuild: 6% of a heat problem under CG
)


class Progress(NamedTuple):
    """Of a solve, since its PC last changed. The first step gains no digit, and does not count."""

    steps: int
    digits: float
    is_augmented: bool = False
    in_fallback: bool = False

    @property
    def projected(self) -> Progress:
        """To the end of a usual solve, once a rate shows. CG speeds up, so at most twofold.

        It saves 5% of a solid with ν = 0.499.
        """
        growth = (
            min(2.0, max(1.0, USUAL_DIGITS / max(self.digits, 1.0))) if self.steps > 3 * USUAL_DIGITS else 1.0
        )
        return self._replace(steps=int(growth * self.steps))


def running_mean(past: float | None, value: float) -> float:
    return value if past is None else MEMORY * past + (1 - MEMORY) * value


class ReusePolicy:
    """Prices and losses are in iterations. `is_exact`: while fresh, the part leaves nothing to iterate on."""

    def __init__(self, price: float, is_exact: bool = False) -> None:
        self.price, self.is_exact = price, is_exact
        self.is_stale = False
        self.fresh_rates: dict[bool, float] = {}  # apart for solves with and without a recycled space
        self._is_requested = False
        self._change = self._lost = 0.0
        self._least_loss = math.inf
        self._solves = self._earlier_solves = 0  # with this matrix, and with the one before
        self._usual: Progress | None = None
        self._losses, self._exposures = FIRST_SENSITIVITY, 1.0  # running sums

    def _fresh_rate(self, is_augmented: bool) -> float | None:
        return 0.0 if self.is_exact else self.fresh_rates.get(is_augmented)

    def _exposure(self, progress: Progress) -> float:
        rate = max(LEAST_RATE, self._fresh_rate(progress.is_augmented) or 0.0)
        return float((self._change + UNSEEN_CHANGE) ** (0.5 if self.is_exact else 1) * rate * progress.digits)

    @property
    def is_due(self) -> bool:
        if not self.is_stale:
            return False
        if self._is_requested or self._usual is None:  # a solver that does not iterate shows no rate
            return True
        sensitivity = self._losses / self._exposures
        solves = max(1, self._earlier_solves - self._solves)
        return self._lost + solves * sensitivity * self._exposure(self._usual) > self.price

    def is_overdue(self, progress: Progress) -> bool:
        """Within a solve, where a rebuild also costs the Krylov space."""
        rate = self._fresh_rate(progress.is_augmented)
        rate = max(self.fresh_rates.values(), default=math.inf) if rate is None else rate
        return progress.steps - rate * (progress.digits + 1) > self.price

    def request(self) -> None:
        self._is_requested = self.is_stale

    def note_matrix(self, change: float) -> None:
        """The greatest |log(d / d₀)| over the diagonal, since the rebuild."""
        self.is_stale, self._change = True, change
        self._solves, self._earlier_solves = 0, self._solves

    def note_rebuild(self, price: float) -> None:
        self.price, self._lost, self.is_stale, self._is_requested = price, 0.0, False, False

    def note_abandoned(self, progress: Progress) -> float:
        """The solve was overdue or broke down. Its loss counts as if it had gone on, up to three prices.

        That saves a fifth of `plane_plasticity` with a kept factor of the user's.
        """
        digits = max(progress.digits, self._usual.digits if self._usual else MIN_DIGITS)
        whole = progress.steps * digits / max(progress.digits, digits / 3)
        self._losses = self._exposures = 0.0  # they have just failed to foresee this
        self._note_loss(min(3 * self.price, max(whole, self.price)), progress._replace(digits=digits))
        self.request()
        return min(progress.steps, self.price)

    def note_solve(self, progress: Progress) -> float:
        """Returns the iterations that staleness has cost."""
        steps, digits, is_augmented, _ = progress
        self._solves += 1
        if not (steps or self.is_exact):
            return 0.0
        usual = self._usual or progress
        self._usual = Progress(steps, running_mean(usual.digits, digits), is_augmented)
        if digits < MIN_DIGITS and not self.is_exact:
            return 0.0
        loss, fresh = 0.0, self._fresh_rate(is_augmented)
        if self.is_stale and fresh is not None:
            loss = steps - fresh * digits
            self._note_loss(loss, self._usual if self.is_exact else progress)
        if not self.is_exact and (not self.is_stale or fresh is None or steps < fresh * digits):
            self.fresh_rates[is_augmented] = running_mean(fresh, steps / digits)
        return max(0.0, loss)

    def _note_loss(self, loss: float, progress: Progress) -> None:
        self._least_loss = min(self._least_loss, max(0.0, loss))
        self._lost = max(0.0, self._lost + loss - UNAVOIDABLE * self._least_loss * (self._solves < 2))
        self._losses = MEMORY * self._losses + loss
        self._exposures = MEMORY * self._exposures + self._exposure(progress)
