"""The memory of a hierarchy on this rank, counted from each pattern before that is allocated."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack


class Tally:
    """In bytes. `require` is given each new total, and may refuse it on all ranks. Collective."""

    def __init__(self) -> None:
        self.kept = self.peak = 0.0
        self.require: Callable[[float], None] = lambda total: None

    def borrow(self, size: float) -> None:
        """For the next step alone."""
        self.require(self.kept + size)
        self.peak = max(self.peak, self.kept + size)

    def keep(self, size: float, cleanup: ExitStack) -> None:
        self.borrow(size)
        self.kept += size
        cleanup.callback(self._give_back, size)

    def _give_back(self, size: float) -> None:
        self.kept -= size
