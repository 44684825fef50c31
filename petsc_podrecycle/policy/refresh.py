"""When `pc_refresh auto` rebuilds the preconditioner."""

from __future__ import annotations

from dataclasses import dataclass

SETUP_TIME_PER_FLOP = 1.6  # time per flop of a set-up, relative to an iteration
MIN_DIGITS = 2.0  # digits that a solve must gain for its rate to count
FIRST_PAUSE, MAX_PAUSE = 4, 64


@dataclass
class RefreshPolicy:
    """Rent or buy: rebuild once the iterations lost to an ageing PC add up to a set-up.

    Digits are those of the natural norm, whose fall depends little on the right-hand side.
    """

    setup_cost: float = 15.0  # in iterations, until a set-up has been counted
    best_rate: float = 0.0  # iterations per digit with this PC
    lost: float = 0.0
    age: int = 0
    pause: int = 0  # solves to go without keeping
    next_pause: int = 0
    fresh_contraction: float = 1.0  # of the residual in one iteration, with a new PC

    @property
    def keeps(self) -> bool:
        return self.pause == 0 and self.lost < self.setup_cost

    def excess(self, iterations: int, digits: float) -> float:
        return iterations - self.best_rate * digits

    def is_overdue(self, iterations: int, digits: float) -> bool:
        """Within a solve, where a rebuild also costs the Krylov space."""
        return self.excess(iterations, digits + 1) > self.setup_cost

    def note_setup(self, setup_flops: float, iteration_flops: float) -> None:
        if setup_flops > iteration_flops / 10:  # else this PC does not log its set-up
            self.setup_cost = SETUP_TIME_PER_FLOP * setup_flops / iteration_flops

    def note_solve(self, iterations: int, digits: float, was_kept: bool, rebuilt: bool) -> None:
        """Both `was_kept` and `rebuilt` if the kept PC was given up within the solve."""
        if was_kept:
            self.lost = max(0.0, self.lost + self.excess(iterations, digits))
            if self.age == 0 and (rebuilt or self.lost > self.setup_cost):  # it did not last one solve
                self.pause, self.next_pause = (
                    self.next_pause + 1,
                    min(MAX_PAUSE, 3 * self.next_pause or FIRST_PAUSE),
                )
            elif self.age >= 2:
                self.next_pause = 0
            self.age += 1
        if rebuilt:
            self.lost, self.age, self.pause = 0.0, 0, max(0, self.pause - 1)
        if digits >= MIN_DIGITS or not self.best_rate:
            rate = iterations / max(digits, 1.0)
            fresh = rebuilt and not was_kept
            self.best_rate = (
                rate if fresh or not self.best_rate else min(self.best_rate, (self.best_rate + rate) / 2)
            )

    def note_fresh_solve(self, iterations: int, digits: float) -> None:
        self.fresh_contraction = 10 ** (-digits / iterations)

    def note_unrelated(self) -> None:
        """This system is unlike the last, so its PC will hardly suit the next."""
        self.pause = max(self.pause, 1)
