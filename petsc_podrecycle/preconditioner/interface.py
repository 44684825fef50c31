"""All that the solver knows of a preconditioner beyond PCApply. Both sides pass frozen records."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import Drift
from ..backend.threads import BlasLimit
from ..matrix.inspection import Inspection
from ..policy.cost_model import Prices
from ..policy.reuse import Progress
from ..settings import Settings
from ..space.recycled import RecycledSpace

CHOICE = "method "  # begins a decision that is no rebuild


class FastCopy(Protocol):
    """The same symmetric matrix, in a storage whose products are faster."""

    def multiply(self, x: Array, y: Array) -> None: ...
    def multiply_block(self, columns: Array, images: Array) -> None: ...


class Context(NamedTuple):
    """PETSc's objects and the solver's settings, valid for one solve."""

    ksp: PETSc.KSP
    pc: PETSc.PC
    matrix: PETSc.Mat
    pmat: PETSc.Mat
    settings: Settings
    collectives: Collectives
    limit: BlasLimit


class State(NamedTuple):
    """Of a preconditioner, from `begin` or `refresh` until the next of those. The same on all ranks."""

    generation: int = 0  # counts the changes within the solve
    method: str = ""
    was_rebuilt: bool = False  # for this solve
    is_new_method: bool = False  # since the last solve, so the slow modes are others
    is_exact: bool = False  # it inverts the operator
    is_definite: bool = True  # as far as it knows
    is_stale: bool = False  # a part of it is that of an earlier matrix
    is_lagged: bool = False  # it is the user's own, and wholly that of an earlier matrix
    awaits_set_up: bool = False  # which a solve that needs no application can spare
    contrast: float = 0.0  # of the diagonal under the tuned cycle; 1 under its factor, and else 0
    fresh_contraction: float = 1.0  # of ‖r‖ in one step, when a lagged PC was new
    drift: Drift | None = None  # of the diagonal since then
    prices: Prices | None = None  # None if the flops that PETSc logs tell them
    fast_copy: FastCopy | None = None
    inspection: Inspection | None = None  # of the operator, whose symmetric part the PC then stands for
    own_bytes: float = 0.0  # that count against the solver's budget on this rank
    factor_bytes: float = 0.0  # which count only against one that the user gave
    set_up_seconds: float = 0.0  # for this solve so far, on this rank
    decisions: tuple[tuple[str, str], ...] = ()  # what was chosen or built for this solve, and why
    set_up_tips: tuple[str, ...] = ()  # for a user whose set-ups take long
    iteration_tips: tuple[str, ...] = ()  # for one whose solves take many iterations
    products: int = 0  # with the operator, that `begin` has made
    complaint: str | None = None  # why `pc_refresh auto` cannot act
    no_factor: str | None = None  # why RecycledGAMG runs none
    found_singular: bool = False  # in an attempt at one
    doubts_guess: bool = False  # a KSPGuess has missed a new matrix


class Cause(Enum):
    """Of a refresh within a solve."""

    FIRST_APPLICATION = "awaits its set-up"
    OVERDUE = "too slow"
    BREAKDOWN = "broke down"
    STALL = "stalls the fallback"


class Outcome(NamedTuple):
    """What a solve has shown. `contraction` is that of the norm in one step, if it converged by steps."""

    progress: Progress
    applications: int
    contraction: float | None
    product_flops: float  # on this rank
    iteration_cost: Callable[[], float]  # collective


class ReusablePC(Protocol):
    """RecycledGAMG, or the adapter for any other PC. The methods are collective."""

    def prepare(self, ksp: PETSc.KSP, settings: Settings, space: RecycledSpace) -> None:
        """In KSPSetUp, before PETSc sets the PC up. The space gives way to it under a budget."""

    def begin(self, context: Context) -> State:
        """A solve."""

    def is_overdue(self, progress: Progress) -> bool:
        """Would a refresh end the running solve sooner?"""

    def refresh(self, context: Context, cause: Cause, progress: Progress) -> State:
        """Within the solve. The generation stays if nothing better can be had."""

    def end(self, context: Context, outcome: Outcome) -> float:
        """Returns the iterations that reuse has cost the solve."""
