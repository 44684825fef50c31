"""What RecycledGAMG asks of a way to precondition, and what it gives it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from ..amg.gamg import GamgOptions
from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..matrix import kernels
from ..matrix.diagonal import Diagonal
from ..matrix.inspection import Inspection
from ..matrix.mass import least_mass
from ..matrix.structure import Structure
from ..policy.budget import Budget
from ..policy.cost_model import CostEstimate
from ..policy.reuse import Progress
from ..settings import MultigridSettings
from .interface import State


class Unsuitable(Exception):
    """This method cannot take the matrix. Raised on all ranks, with the cause as its message."""


class OverBudget(Unsuitable):
    """`least` is the budget that would do."""

    def __init__(self, least: float) -> None:
        super().__init__(f"it would need a budget of {math.ceil(least / 1e6)} MB")
        self.least = least


class Broken(Exception):
    """No method can take the matrix. Raised on all ranks, with the cause as its message."""


@dataclass(frozen=True)
class Request:
    """What a set-up is given besides the matrix.

    `has_own_solver` says that PODRecycle is the KSP, and `has_fallback` that it takes any regular matrix.
    `other_factors` has the bytes, on all ranks, of the factors that other sequences keep.
    """

    pc: PETSc.PC
    settings: MultigridSettings
    gamg: GamgOptions
    direct_options: Mapping[str, str]
    given_modes: int
    has_own_solver: bool
    has_fallback: bool
    budget: Budget
    other_factors: float = 0.0


@dataclass(frozen=True)
class Problem:
    """One matrix to precondition, valid during the set-up.

    `is_beyond_cg` says that it is known not to be positive definite, or that the fallback makes no headway.
    `has_new_bodies` says that a part has come loose since the last matrix.
    """

    matrix: PETSc.Mat
    entries: float
    diagonal: Diagonal
    inspection: Inspection
    request: Request
    is_beyond_cg: bool
    has_new_bodies: bool
    get_structure: Callable[[], Structure]
    _latest: dict[bool, tuple[PETSc.Mat, Array]] = field(default_factory=dict)

    @functools.cached_property
    def structure(self) -> Structure:
        return self.get_structure()

    @functools.cached_property
    def least_mass(self) -> float:
        """Collective."""
        return least_mass(self.matrix, self.diagonal.scales, ~self.inspection.is_dominated, self._collectives)

    @property
    def _collectives(self) -> Collectives:
        return Collectives(self.matrix.getComm().tompi4py())

    @property
    def own_size(self) -> tuple[int, float]:
        """This rank's rows and entries."""
        stored = csr.own_count(self.matrix)
        return self.matrix.getLocalSize()[0], stored * (1 + ("sbaij" in self.matrix.getType()))

    def require_budget(self, own_bytes: float, headroom: float = 1.0) -> None:
        """Ahead of taking so much, for which the space may have to shrink. Raises OverBudget. Collective.

        `headroom` is a factor for what is still to be counted, in the budget that a refusal names.
        """
        if not (budget := self.request.budget).option:
            return
        if self._collectives.sum(own_bytes + budget.taken > budget.limit)[0]:
            raise OverBudget(self._collectives.extremes(np.array([headroom * own_bytes + budget.taken]))[1])
        budget.make_room(budget.limit - budget.taken - own_bytes)

    def canonical(self, keeps_skew: bool = False) -> tuple[PETSc.Mat, Array]:
        """The matrix with whole nodes, and its diagonal. It is the symmetric part unless `keeps_skew`."""
        keeps_skew &= bool(self.inspection.symmetry)
        if keeps_skew not in self._latest:
            self._latest.clear()
            self._latest[keeps_skew] = self.structure.canonical(self.matrix, self.inspection, keeps_skew)
        return self._latest[keeps_skew]


def obstacle_to_kernels(matrix: PETSc.Mat, of_any_type: bool = False) -> str | None:
    if not matrix.getSize()[0]:
        return "the matrix has no rows"
    if np.dtype(PETSc.ScalarType) != np.float64:
        return f"the scalar type is {np.dtype(PETSc.ScalarType).name}"
    if not of_any_type and matrix.getType() not in (*csr.TYPES, "seqsbaij", "mpisbaij"):
        return f"the matrix has type {matrix.getType()}"
    return None if kernels.are_compiled() else "the kernels were not compiled"


class Method:
    """A subclass has `update`, `apply`, `close` and `description`. The others are for one that is reused.

    All are collective.
    """

    rebuilt: Mapping[str, str] = {}  # the parts that the last update has built, each with the reason

    def estimate(self, problem: Problem) -> CostEstimate | None:
        """Raises Unsuitable. Without an estimate, the method is a last resort."""
        return None

    def update(self, problem: Problem) -> None:
        """Become a preconditioner for this matrix, or raise Unsuitable or Broken."""
        raise NotImplementedError

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Free the memory. An update may follow."""
        raise NotImplementedError

    def description(self) -> list[str]:
        raise NotImplementedError

    def notices(self, request: Request) -> list[str]:
        """Of options that have no effect on it."""
        return []

    @property
    def state(self) -> State:
        """The fields that depend on the method."""
        return State()

    def load(self, matrix: PETSc.Mat, diagonal: Diagonal, probes: Array) -> Array | None:
        """Copy the next matrix ahead of `update`, if that gives the images of two probes for nothing."""
        return None

    def work_of(self, progress: Progress) -> float:
        """Of the running solve and its set-up, in the unit of the cost model."""
        return 0.0

    def record(self, progress: Progress) -> float:
        """Learn from a solve. Returns the iterations that reuse has cost it."""
        return 0.0

    def is_overdue(self, progress: Progress) -> bool:
        """Would a rebuild end the running solve sooner?"""
        return False

    @property
    def is_due(self) -> bool:
        """Is a rebuild worth its price even if the matrix stays?"""
        return False

    def request_rebuild(self, abandoned: Progress | None = None) -> None:
        """At the next update. `abandoned` is the solve that was overdue, if one was."""
