"""What RecycledGAMG asks of a way to precondition, and what it gives it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from ..amg.gamg import GamgOptions
from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import Drift
from ..backend.log import Log
from ..matrix import kernels
from ..matrix.diagonal import Diagonal
from ..matrix.fields import Coupling, Labels
from ..matrix.inspection import Inspection, Symmetry
from ..matrix.mass import least_mass
from ..matrix.nodes import Nodes
from ..matrix.structure import Structure
from ..matrix.symmetric_part import SkewRows, skew_rows
from ..policy.ageing import Part
from ..policy.budget import Budget
from ..policy.cost_model import CostEstimate
from ..settings import MultigridSettings
from .interface import State


class Refusal(NamedTuple):
    """A method cannot take the matrix. `least_budget` would do, if memory is the cause."""

    cause: str
    least_budget: float = math.inf


class OverBudget(Exception):
    """Raised on all ranks, ahead of an allocation. `least` is the budget that would do."""

    def __init__(self, least: float) -> None:
        super().__init__(f"it would need a budget of {math.ceil(least / 1e6)} MB")
        self.least = least


class Broken(Exception):
    """No method can take the matrix. Raised on all ranks, with the cause as its message."""


class Penalty(NamedTuple):
    """That a block method has added to a matrix. It hides the `nodes`, which are those without it."""

    rows: Array
    nodes: Nodes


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
    log: Log
    get_labels: Callable[[], Labels | None] = lambda: None
    pmat: PETSc.Mat | None = (
        None  # if the matrix is the operator, and this may hold the user's Schur complement
    )
    must_be_symmetric: bool = False  # for the KSP that applies the PC
    penalty: Penalty | None = None
    other_factors: float = 0.0
    is_inner: bool = False  # the matrix is a block of the user's

    def for_block(self, taken: float, given_modes: int, penalty: Penalty | None = None) -> Request:
        """For an inner preconditioner, beside which the outer one takes so many bytes."""
        return replace(
            self,
            settings=replace(self.settings, factor="never"),
            given_modes=given_modes,
            budget=self.budget._replace(taken=self.budget.taken + taken),
            get_labels=lambda: None,
            pmat=None,
            penalty=penalty,
            is_inner=True,
        )


@dataclass(frozen=True)
class Problem:
    """One matrix to precondition, valid during the set-up.

    `drift` is that of the diagonal since the running method built its values.
    `needs_skew` says that a preconditioner for the symmetric part has failed.
    `needs_factor` says that the fallback makes no headway, or that no other method is made for the matrix.
    """

    matrix: PETSc.Mat
    entries: float
    diagonal: Diagonal
    inspection: Inspection
    drift: Drift | None
    request: Request
    coupling: Coupling
    needs_factor: bool
    needs_skew: bool
    light_rows: Callable[[], list[float]]
    count_bodies: Callable[[], bool]
    get_structure: Callable[[], Structure]

    @functools.cached_property
    def structure(self) -> Structure:
        return self.get_structure()

    @functools.cached_property
    def has_new_bodies(self) -> bool:
        """Has a part come loose since the last count? Collective."""
        return self.inspection.is_new and self.count_bodies()

    @functools.cached_property
    def least_mass(self) -> float:
        """0 if a sample has shown `light_rows`, which spares the product that looks at all. Collective."""
        if self.light_rows()[0]:
            return 0.0
        return least_mass(self.matrix, self.diagonal.scales, ~self.inspection.is_dominated, self.collectives)

    @property
    def wants_factor(self) -> bool:
        return self.needs_factor or self.request.settings.factor == "always"

    @functools.cached_property
    def collectives(self) -> Collectives:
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
        if self.collectives.sum(own_bytes + budget.taken > budget.limit)[0]:
            raise OverBudget(self.collectives.extremes(np.array([headroom * own_bytes + budget.taken]))[1])
        budget.make_room(budget.limit - budget.taken - own_bytes)

    @functools.cached_property
    def _skew(self) -> SkewRows | None:
        """Those of friction, if the solver can take a preconditioner that is not symmetric. Collective."""
        is_exposed = self.inspection.symmetry > Symmetry.FAINT and self.request.has_fallback
        return skew_rows(self.matrix, self.inspection, self.collectives) if is_exposed else None

    @property
    def skew_rows(self) -> Array | None:
        return self._skew.far if self._skew else None

    @functools.cached_property
    def _whole(self) -> tuple[PETSc.Mat, Array]:
        return self.structure.canonical(self.matrix, self.inspection)

    @functools.cached_property
    def _symmetric(self) -> PETSc.Mat:
        return self.structure.symmetric(
            self._whole[0], self.inspection, self._skew.doubtful if self._skew else None
        )

    def canonical(self, keeps_skew: bool = False) -> tuple[PETSc.Mat, Array]:
        """The matrix with whole nodes, and its diagonal. It is made symmetric unless `keeps_skew`."""
        return (
            self._whole if keeps_skew or not self.inspection.symmetry else (self._symmetric, self._whole[1])
        )


def obstacle_to_kernels(matrix: PETSc.Mat, of_any_type: bool = False) -> str | None:
    if not matrix.getSize()[0]:
        return "the matrix has no rows"
    if np.dtype(PETSc.ScalarType) != np.float64:
        return f"the scalar type is {np.dtype(PETSc.ScalarType).name}"
    if not of_any_type and matrix.getType() not in (*csr.TYPES, "seqsbaij", "mpisbaij"):
        return f"the matrix has type {matrix.getType()}"
    return None if kernels.are_compiled() else "the kernels were not compiled"


class Built(NamedTuple):
    """What a method tells after an update. The same on all ranks, but for the bytes."""

    state: State = State()
    parts: Part = Part.NOTHING  # that it has built
    work: float = 0.0  # that those took, in the unit of the cost model
    factor_bytes: float = 0.0  # which count only against a budget that the user gave
    omits_skew: bool = False  # it stands for the symmetric part of an unsymmetric matrix
    has_region_moved: bool | None = None  # None without a stiff region
    # Copies the next matrix ahead of its update, if that gives the images of two probes for nothing.
    load: Callable[[PETSc.Mat, Diagonal, Array], Array | None] | None = None

    @property
    def own_bytes(self) -> float:
        return self.state.own_bytes + self.factor_bytes


class Method(Protocol):
    """A way to precondition. It knows what it has built, but not how any solve went. All is collective."""

    def estimate(self, problem: Problem) -> CostEstimate | Refusal: ...

    def update(self, problem: Problem, parts: Part, cause: str) -> Built | Refusal:
        """Build these parts for this cause, and any other that is missing or would mislead a solver."""

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None: ...

    def view(self) -> list[str]: ...

    def close(self) -> None:
        """Free the memory. An update may follow."""


class InnerPC(Protocol):
    """Chooses and keeps a method for one block of a matrix."""

    @property
    def method(self) -> Method: ...
    def update(self, matrix: PETSc.Mat, request: Request) -> Built: ...
    def close(self) -> None: ...
