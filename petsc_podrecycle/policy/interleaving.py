"""Which of several interleaved sequences a matrix belongs to, judged by its diagonal.

That saves three quarters of `phase_field` under CG.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..backend.arrays import Array

MOST_SEQUENCES = 3
# Distances are standard deviations of log(d / d₀), so a common factor counts for nothing.
LEAST_JUMP, JUMP_OVER_STEP = 0.02, 4.0
NEARER = 1 / 3  # than the running sequence, for a waiting one to take over
FIRST_WAIT, RETURN_WAIT = MOST_SEQUENCES + 1, 64  # matrices for which one waits, before and after a return


@dataclass(eq=False)
class Track:
    """One sequence. The space and the preconditioner keep their own state for each."""

    signature: Array
    step: float = 0.0  # from one of its matrices to the next
    idle: int = 0
    has_returned: bool = False
    like: Track | None = None  # whose state is a better start than the last sequence's


class Interleaving:
    """A matrix far from the last may begin another sequence, so the last one waits for a while."""

    def __init__(self) -> None:
        self.running: Track | None = None
        self.waiting: list[Track] = []

    def follow(self, signature: Array, distance: Callable[[Array, Array], float]) -> Track:
        """This matrix's sequence, which is then the running one. The same matrix again changes nothing."""
        last = self.running = self.running or Track(signature)
        if signature is last.signature or not (here := distance(signature, last.signature)) > 0:
            return last
        self._age()
        pairs = ((track, distance(signature, track.signature)) for track in self.waiting)
        nearest, there = min(pairs, key=lambda pair: pair[1], default=(last, here))
        if there < NEARER * here and self._is_jump(there, nearest):  # a third one, like the first
            self.running, nearest.like = Track(signature, there, like=nearest), None
        elif there < NEARER * here:
            self.waiting.remove(nearest)
            self.running = nearest
            nearest.signature, nearest.step, nearest.idle, nearest.has_returned = signature, there, 0, True
        elif self._is_jump(here, last):
            self.running = Track(signature)
        else:
            last.signature, last.step = signature, max(here, last.step / 2)
            return last
        self.waiting.append(last)
        return self.running

    def _age(self) -> None:
        for track in list(self.waiting):
            track.idle += 1
            if track.idle >= (RETURN_WAIT if track.has_returned else FIRST_WAIT):
                self.waiting.remove(track)

    def _is_jump(self, distance: float, last: Track) -> bool:
        is_far = distance > max(LEAST_JUMP, JUMP_OVER_STEP * last.step)
        return is_far and len(self.waiting) + 1 < MOST_SEQUENCES
