"""The solver's lines in -log_view, and its own clock for the summary."""

import time

from petsc4py import PETSc

STAGE1, STAGE2, STAGE3, TRUNCATION = (
    PETSc.Log.Event(name) for name in ("PODStage1", "PODStage2", "PODStage3", "PODTruncate")
)
# RecycledGAMG takes each matrix in an update, which holds any set-up of interpolations or of a factor.
PC_UPDATE, PC_SET_UP, PC_APPLY = (PETSc.Log.Event(f"RGAMG{name}") for name in ("Update", "SetUp", "Apply"))


class Stopwatch:
    """Adds up the seconds within its contexts, which may be nested. No decision rests on it."""

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0

    def __enter__(self) -> None:
        self.seconds, self._depth = self.seconds - time.perf_counter() * (not self._depth), self._depth + 1

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        self.seconds += time.perf_counter() * (not self._depth)
