"""All that the solver knows of a preconditioner beyond PCApply."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import Drift
from ..backend.log import Log
from ..backend.threads import BlasLimit
from ..matrix.inspection import Inspection
from ..policy.controller import Controller
from ..policy.cost_model import Prices
from ..policy.reuse import Progress
from ..settings import Settings
from ..space.recycled import RecycledSpace


class FastCopy(Protocol):
    """The same matrix, in a storage whose products are faster."""

    def multiply(self, x: Array, y: Array) -> None: ...
    def multiply_block(self, columns: Array, images: Array) -> None: ...


class Context(NamedTuple):
    """PETSc's objects, and the solver's settings and log, valid for one solve."""

    ksp: PETSc.KSP
    pc: PETSc.PC
    matrix: PETSc.Mat
    pmat: PETSc.Mat
    rhs: PETSc.Vec
    solution: PETSc.Vec
    transposed: bool
    settings: Settings
    collectives: Collectives
    limit: BlasLimit
    log: Log


class Lag(NamedTuple):
    """Of a user's PC that was built for an earlier matrix."""

    fresh_contraction: float  # of ‖r‖ in one step, when it was new
    drift: Drift | None  # of the diagonal since then


class State(NamedTuple):
    """Of a preconditioner, from `begin` or `refresh` until the next of those."""

    is_exact: bool = False  # it inverts the operator
    is_definite: bool = True  # as far as it knows
    contrast: float = 0.0  # of the diagonal under the tuned cycle; 1 under its factor, and else 0
    lag: Lag | None = None
    prices: Prices | None = None  # None if the flops that PETSc logs tell them
    fast_copy: FastCopy | None = None
    inspection: Inspection | None = None  # of the operator, whose symmetric part the PC then stands for
    own_bytes: float = 0.0  # that count against the solver's budget on this rank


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

    @property
    def controller(self) -> Controller:
        """Of the running sequence."""

    def prepare(self, ksp: PETSc.KSP, settings: Settings, space: RecycledSpace) -> None:
        """In KSPSetUp, before PETSc sets the PC up. The space gives way to it under a budget."""

    def begin(self, context: Context) -> State:
        """A solve."""

    def is_overdue(self, progress: Progress) -> bool:
        """Would a refresh end the running solve sooner?"""

    def refresh(self, context: Context, cause: Cause, progress: Progress) -> State | None:
        """Within the solve. None if it is still the same operator."""

    def end(self, context: Context, outcome: Outcome) -> float:
        """Returns the iterations that reuse has cost the solve."""
