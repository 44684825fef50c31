"""A solver in a race: its options and its figures."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from ..clients import GAMG, SOLVER
from ..settings import PREFIX
from ..storage.recording import PC_OPTIONS
from .system import System

REUSE = "ksp_reuse_preconditioner"


@dataclass(frozen=True)
class Contender:
    name: str
    options: Mapping[str, Any]
    rebuild_every: int = 1
    systems: int | None = None  # it stops after this many
    may_be_dropped: bool = False  # once it has failed, or clearly lost
    lags_up_to: int = 0  # iterations, after which a solve gives up an old PC; 0 if it keeps none
    adapted: Callable[[System], AbstractContextManager[System]] = nullcontext  # as its program would give it

    @property
    def decides_on_set_up(self) -> bool:
        """Else it has the program's PC, and sets it up when the program did."""
        return "pc_type" in self.options or PREFIX + "pc_refresh" in self.options or self.rebuild_every > 1


CG = Contender("CG", {"ksp_type": "cg"})
GMRES = Contender("GMRES", {"ksp_type": "gmres", "ksp_gmres_restart": 100})


def recycling(name: str, **settings: Any) -> Contender:
    return Contender(name, {**SOLVER, **{PREFIX + key: value for key, value in settings.items()}})


@dataclass
class Result:
    """One entry a system in each list. Times include the set-up; residuals are ‖b − Ax‖ / ‖b‖.

    `matvecs` leaves out the products within the PC. It and `pc_applications` end where counting fails.
    """

    name: str
    iterations: list[int] = field(default_factory=list)
    matvecs: list[int] = field(default_factory=list)
    pc_applications: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    reasons: list[int] = field(default_factory=list)
    peak_bytes: float = 0.0
    was_dropped: bool = False

    @property
    def failures(self) -> int:
        return sum(reason <= 0 for reason in self.reasons)

    @property
    def time(self) -> float:
        return sum(self.seconds)

    def speedup_over(self, other: Result) -> float | None:
        """On the systems that this solver was given. None unless both solved all of those."""
        if self.failures or other.failures or len(other.seconds) < len(self.seconds):
            return None
        return sum(other.seconds[: len(self.seconds)]) / self.time


def options_of(contender: Contender, common: Mapping[str, Any]) -> dict[str, Any]:
    """A contender that names its PC takes none of the common PC's options. Without any, the PC is GAMG."""
    if "pc_type" in contender.options:
        common = {name: value for name, value in common.items() if not name.startswith(PC_OPTIONS)}
    if contender.decides_on_set_up:
        common = {name: value for name, value in common.items() if name != REUSE}
    chosen = {"ksp_norm_type": "unpreconditioned", **common, **contender.options}
    return chosen if "pc_type" in chosen else {**GAMG, **chosen}
