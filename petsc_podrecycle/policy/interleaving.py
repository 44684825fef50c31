"""Which of several interleaved sequences a matrix belongs to, judged by its diagonal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..backend.arrays import Array

State = TypeVar("State")
MOST_SEQUENCES = 3
# Distances are standard deviations of log(d / d₀), so a common factor counts for nothing.
LEAST_JUMP, JUMP_OVER_STEP = 0.02, 4.0
NEARER = 1 / 3  # than the running sequence, for a waiting one to take over
FIRST_WAIT, RETURN_WAIT = MOST_SEQUENCES + 1, 64  # solves for which one waits, before and after a return
MAX_DOUBLINGS = 6


@dataclass
class Track(Generic[State]):
    """`state` is the owner's, for a sequence that waits."""

    signature: Array
    step: float | None = None  # from one of its matrices to the next
    idle: int = 0
    has_returned: bool = False
    state: State | None = None


class Interleaving(Generic[State]):
    """A matrix far from the last may begin another sequence, so the last one waits for a while."""

    def __init__(self) -> None:
        self.running: Track[State] | None = None
        self.waiting: list[Track[State]] = []
        self._vain_waits = self._jumps_to_ignore = 0

    def follow(self, signature: Array, distance: Callable[[Array, Array], float]) -> Track[State] | None:
        """Make `running` this matrix's sequence. If that is a change, return the one that now waits."""
        last = self.running
        if last is None:
            self.running = Track(signature)
            return None
        self._age()
        here = distance(signature, last.signature)
        nearest, there = min(
            ((track, distance(signature, track.signature)) for track in self.waiting),
            key=lambda pair: pair[1],
            default=(last, here),
        )
        if there < NEARER * here and self._is_jump(there, nearest):  # a third one, like the first
            self.running = Track(signature, there, state=nearest.state)
        elif there < NEARER * here:
            self.waiting = [track for track in self.waiting if track is not nearest]
            self.running, self._vain_waits = nearest, 0
            nearest.signature, nearest.step, nearest.idle, nearest.has_returned = signature, there, 0, True
        elif self._is_jump(here, last):
            self.running = Track(signature)
        else:
            last.signature, last.step = signature, max(here, (last.step or 0) / 2)
            return None
        self.waiting.append(last)
        return last

    def _age(self) -> None:
        for track in self.waiting:
            track.idle += 1
        kept = [
            track
            for track in self.waiting
            if track.idle < (RETURN_WAIT if track.has_returned else FIRST_WAIT)
        ]
        if len(kept) < len(self.waiting):  # one sequence that merely moves fast
            self._jumps_to_ignore = 2 ** min(self._vain_waits, MAX_DOUBLINGS) - 1
            self._vain_waits += 1
        self.waiting = kept

    def _is_jump(self, distance: float, last: Track[State]) -> bool:
        if not distance > max(LEAST_JUMP, JUMP_OVER_STEP * (last.step or 0)):
            return False
        self._jumps_to_ignore -= 1
        return self._jumps_to_ignore < 0 and len(self.waiting) + 1 < MOST_SEQUENCES
