"""Telling the user, once, that something asked for does not happen."""

from __future__ import annotations

import sys

from petsc4py import PETSc


class Announcer:
    def __init__(self, speaker: str, comm: PETSc.Comm) -> None:
        self._speaker, self._is_root = speaker, comm.rank == 0
        self._said: set[str] = set()

    def is_new(self, text: str) -> bool:
        is_new = text not in self._said
        self._said.add(text)
        return is_new

    def say(self, text: str) -> None:
        if self.is_new(text):
            self.write(text)

    def write(self, text: str) -> None:
        if self._is_root:
            print(f"{self._speaker}: {text}", file=sys.stderr, flush=True)
