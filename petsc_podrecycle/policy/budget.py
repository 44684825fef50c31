"""How much memory each part takes on a rank, in bytes. The tests in test_budget.py measure the peaks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..backend.log import Log

MB = 1e6
AIJ_ENTRY = 12  # bytes
# Without a budget, the peak is one copy of the matrix and so many bytes an unknown. A space may always take
# SMALL_SPACE, and below LARGE unknowns a factor has a limit of its own.
PER_UNKNOWN, SMALL_SPACE, LARGE = 750, 128 * MB, 700_000
LEAST_COLUMNS = 10  # of the space, and of GMRES's basis
HEADROOM = 1.5  # of a hierarchy's count so far, for the levels that are still to come


class Footprint(NamedTuple):
    """Fitted to the peaks, from 100,000 unknowns to a million."""

    fixed: float = 12 * MB  # code, MPI's buffers, and the reduced problems
    work_vectors: int = 16  # of the solver, with NumPy's temporaries
    per_entry: float = (
        9.4  # of the multigrid: half the matrix in two precisions, coarse levels, their updates
    )
    per_block: float = 3.0  # its indices, and the graphs of a set-up
    per_row: float = 350.0  # its vectors and panels, and the interpolation
    per_copied_entry: float = 110.0  # where the matrix must be brought into nodal order first
    per_sent_entry: float = 75.0  # besides, on several ranks
    coarsest: float = 15 * MB  # its matrix and factor, with 2,000 rows
    per_region_row: float = 250.0  # most for a stiff region without a budget, in a system of LARGE or more
    per_gamg_entry: float = 80.0  # where GAMG coarsens


FOOTPRINT = Footprint()


def solver_bytes(rows: int, columns: float, scalar_bytes: int = 8) -> float:
    """With so many vectors besides its work vectors."""
    return FOOTPRINT.fixed + scalar_bytes * rows * (FOOTPRINT.work_vectors + columns)


def multigrid_bytes(rows: int, entries: float, size: int, uses_gamg: bool) -> float:
    per_entry = FOOTPRINT.per_entry + FOOTPRINT.per_block / size**2
    per_entry += FOOTPRINT.per_gamg_entry * uses_gamg
    return per_entry * entries + FOOTPRINT.per_row * rows + FOOTPRINT.coarsest


def copy_bytes(entries: float, ranks: int) -> float:
    return entries * (FOOTPRINT.per_copied_entry + FOOTPRINT.per_sent_entry * (ranks > 1))


def default_bound(rows: float, entries: float, ranks: int) -> float:
    """On so many ranks together, where there is no budget."""
    return (
        AIJ_ENTRY * entries
        + PER_UNKNOWN * rows
        + ranks * (SMALL_SPACE + FOOTPRINT.fixed + FOOTPRINT.coarsest)
    )


def watch_default_bound(log: Log, subject: str, total: float, bound: float, option: str) -> None:
    """A system that needs more is still solved, since nothing else would solve it in less."""
    if total > bound:
        excess = f"about {total / MB:.0f} MB, beyond the usual bound of {bound / MB:.0f}"
        log.say(f"{subject} {excess}; -{option} sets a limit", "default bound")


class BudgetMemoryError(MemoryError):
    """Raised on all ranks."""


class Budget(NamedTuple):
    """`limit` is what the user's `option` allows each rank, of which other parts take at least `taken`.

    `make_room` has them shrink until they take at most so many bytes more than that. It is collective.
    """

    option: str = ""
    limit: float = math.inf
    taken: float = 0.0
    make_room: Callable[[float], None] = lambda spare: None

    def refusal(self, least: float) -> BudgetMemoryError:
        """`least` is what the neediest rank would take, with those other parts."""
        needed = f"this system needs {math.ceil(least / MB)} MB on a rank"
        return BudgetMemoryError(f"-{self.option} {self.limit / MB:g} is too small: {needed}")
