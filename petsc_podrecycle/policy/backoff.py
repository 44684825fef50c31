"""The one rule for trying something again that has failed."""

from __future__ import annotations

from dataclasses import dataclass

MOST_DOUBLINGS = 6


@dataclass
class Backoff:
    """Each failure in a row doubles the wait: in turns to sit out, or as a factor on a price."""

    failures: int = 0
    turns_left: int = 0

    @property
    def factor(self) -> int:
        return 1 << min(self.failures, MOST_DOUBLINGS)

    def fail(self, first_period: int = 1) -> None:
        self.turns_left = first_period * self.factor - 1
        self.failures += 1

    def succeed(self) -> None:
        self.failures = self.turns_left = 0

    def sits_out(self) -> bool:
        """Takes a turn."""
        self.turns_left -= 1
        return self.turns_left >= 0
