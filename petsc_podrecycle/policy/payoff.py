"""When `auto` runs plain CG, and when it tries recycling again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .backoff import Backoff
from .cost_model import Costs
from .mix import Forecast, Mix

MEMORY = 0.8  # weight of the past in the running sums
# Shares of plain CG's cost. Below the first, earlier failures are forgiven. Below the second, a plain solve
# shows that the sequence has merely grown harder, which saves 3% of a plane solid.
CLEAR_GAIN, GAIN = 0.75, 0.95
FIRST_REST = 32  # solves, among systems that do not resemble each other: 3% of `contact_no_modes`
FIRST_PAUSE = 16  # solves without the space, after it has hindered one
GRACE = 4  # solves in which to learn a sequence that has changed: 3% of `contact_no_modes`
RETRY_SHARE = 0.05  # of the cost of a rest, that the next attempt may lose: 3% of `many_loads`


@dataclass
class Payoff:
    """Running figures of a sequence. A digit is a tenfold fall of the residual.

    Recycling is weighed against plain CG by cost per digit. Before giving up, `auto` runs one plain
    solve, because the sequence itself may have grown harder. Checkpoints store the fields by name.
    """

    mix: tuple[int, int, int] | None = None
    iterations: float = 0.0  # running mean over recycled solves
    stage3_iterations: float = 0.0  # running sums
    stage3_digits: float = 0.0
    cost: float = 0.0
    digits: float = 0.0
    plain_cost_per_digit: float = 0.0
    recycled_solves: int = 0  # since the last plain one
    checks_passed: int = 0
    failures: int = 0
    resting: bool = False
    rested: int = 0
    grace: int = 0
    hindrance: str = ""  # why the space has hindered a solve, while the solves do without it
    hindrances: int = 0
    paused_for: int = 0

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Payoff:
        """A checkpoint may have other fields, as those of another release."""
        return cls(**{name: value for name, value in stored.items() if name in cls.__dataclass_fields__})

    @property
    def cause(self) -> str:
        """Why the next solve is plain CG, if it is."""
        return self.hindrance or "recycling does not pay at present" * self.resting

    def note_hindrance(self, cause: str) -> None:
        pause = Backoff(self.hindrances)
        pause.fail(FIRST_PAUSE)
        self.hindrance, self.hindrances, self.paused_for = cause, pause.failures, pause.turns_left

    def note_paused(self) -> None:
        self.paused_for -= 1
        self.hindrance *= self.paused_for >= 0

    def forecast(self, costs: Costs, iterations: int, digits: float) -> Forecast:
        """`iterations` and `digits` are those of the running solve."""
        per_digit = self.stage3_iterations / self.stage3_digits if self.stage3_digits else 0.0
        mix = None if self.mix is None else Mix(*self.mix)
        return Forecast(costs, self.iterations or iterations, per_digit, digits, mix)

    def note_mix(self, mix: Mix | None) -> None:
        if mix is not None:
            self.mix = (mix.size, mix.solutions, mix.slow_modes)

    def note_plain(self, iterations: int, digits: float, is_related: bool) -> None:
        """`is_related`: this system resembles the one before."""
        past = self.plain_cost_per_digit if self.rested else iterations / digits
        self.plain_cost_per_digit = (past + iterations / digits) / 2
        self.recycled_solves = 0
        if not self.resting:
            return
        gain = GAIN if is_related else CLEAR_GAIN  # the counts of unrelated systems scatter widely
        if self.rested == 0 and self.cost < gain * self.plain_cost_per_digit * self.digits:
            self.resting, self.checks_passed = False, 1
            return
        self.rested += 1
        if self.rested >= self._length_of_rest(is_related):
            self.resting, self.failures, self.grace = False, self.failures + 1, GRACE * is_related
            self.cost = self.digits = self.rested = self.checks_passed = 0

    def _length_of_rest(self, is_related: bool) -> float:
        factor = Backoff(self.failures).factor
        if not is_related or not self.failures:
            return 1 if is_related else FIRST_REST * factor
        # The next attempt may lose as much in each of its solves as the last one did.
        plain = self.plain_cost_per_digit * self.digits
        loss = self.cost / plain - 1 if plain else 0.0
        return max(factor, min((GRACE + 1) * loss / RETRY_SHARE, FIRST_REST * factor / 2))

    def note_recycled(
        self,
        iterations: int,
        overhead: float,
        digits: float,
        stage3_digits: float,
        is_related: Callable[[], bool],
    ) -> None:
        self.iterations = (
            MEMORY * self.iterations + (1 - MEMORY) * iterations if self.iterations else iterations
        )
        self.stage3_iterations = MEMORY * self.stage3_iterations + iterations
        self.stage3_digits = MEMORY * self.stage3_digits + stage3_digits
        self.cost = MEMORY * self.cost + iterations + overhead
        self.digits = MEMORY * self.digits + digits
        self.recycled_solves += 1
        plain = self.plain_cost_per_digit * self.digits
        if self.cost <= CLEAR_GAIN * plain:
            self.failures = self.grace = 0
        elif self.grace:
            self.grace -= 1
        elif self.cost > plain:
            self.resting = True
        else:  # one hard system among unrelated ones would pass for a gain: test_one_hard_system_…
            self.resting = self.recycled_solves > 1 and not self.checks_passed and not is_related()
