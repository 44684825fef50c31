"""Notes, decisions and tips, as events. The monitor, the view and the summary only print them."""

from __future__ import annotations

import sys
from enum import Enum, auto

from petsc4py import PETSc


class Kind(Enum):
    NOTE = auto()  # something unusual in a solve
    CHOICE = auto()  # of another method
    BUILT = auto()  # a part of the preconditioner
    FAILURE = auto()  # its cause, and an option that would help
    METHOD = auto()  # that runs
    REFUSAL = auto()  # of a factor
    SET_UP_TIP = auto()  # for a user whose set-ups take long
    ITERATION_TIP = auto()  # for one whose solves take many iterations


STANDING = Kind.METHOD, Kind.REFUSAL, Kind.SET_UP_TIP, Kind.ITERATION_TIP  # true until the next set-up


Attempts = dict[str, tuple[int, float]]


def with_attempts(earlier: Attempts, more: Attempts) -> Attempts:
    """The iterations and the seconds of both, by kind of attempt."""
    result = dict(earlier)
    for attempt, (iterations, seconds) in more.items():
        before = result.get(attempt, (0, 0.0))
        result[attempt] = before[0] + iterations, before[1] + seconds
    return result


class Log:
    """The events since the last solve, each with its cause, and what the preconditioner has spent."""

    def __init__(self, speaker: str, comm: PETSc.Comm) -> None:
        self._speaker, self._is_root = speaker, comm.rank == 0
        self._events: dict[tuple[Kind, str], str] = {}
        self._said: set[str] = set()
        self.is_monitored = False  # the monitor's line shows the notes
        self.set_up_seconds, self.products, self.pc_bytes = 0.0, 0, 0.0  # on this rank
        self.abandoned: Attempts = {}  # iterations, and seconds on this rank

    def add(self, kind: Kind, subject: str, cause: str = "") -> None:
        self._events.setdefault((kind, subject), cause)

    def of(self, kind: Kind) -> dict[str, str]:
        """The causes by subject, oldest first."""
        return {subject: cause for (each, subject), cause in self._events.items() if each is kind}

    def note(self, text: str) -> None:
        self.add(Kind.NOTE, text)

    def abandon(self, attempt: str, iterations: int, seconds: float) -> None:
        self.abandoned = with_attempts(self.abandoned, {attempt: (iterations, seconds)})

    def warn(self, text: str, aloud: str | None = None) -> None:
        """A note that a user without the monitor must hear too, in its own words or in those of `aloud`."""
        self.note(text)
        if not self.is_monitored:
            self.say(aloud or text)

    def warn_once(self, text: str) -> None:
        if text not in self._said:
            self.warn(text)
            self._said.add(text)

    def say(self, text: str, topic: str | None = None) -> None:
        """On standard error, once for each topic."""
        if self._is_root and (topic or text) not in self._said:
            print(f"{self._speaker}: {text}", file=sys.stderr, flush=True)
        self._said.add(topic or text)

    def drop_standing(self) -> None:
        self._events = {key: cause for key, cause in self._events.items() if key[0] not in STANDING}

    def end_solve(self) -> None:
        self._events = {key: cause for key, cause in self._events.items() if key[0] in STANDING}
        self.set_up_seconds, self.products, self.abandoned = 0.0, 0, {}

    def take(self, other: Log) -> None:
        """The solver's log takes over from the preconditioner's."""
        self.drop_standing()
        for key, cause in other._events.items():
            self.add(*key, cause)
        self.set_up_seconds += other.set_up_seconds
        self.abandoned = with_attempts(self.abandoned, other.abandoned)
        other.end_solve()
