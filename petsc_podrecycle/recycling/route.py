"""Which way a solve takes, and why it does not recycle, where that can be named."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from ..backend.arrays import EPSILON
from ..matrix.inspection import Symmetry
from ..solver.convergence import Convergence
from ..solver.iterate import Iterate
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner
from ..solver.scaling import Scaling
from ..space.recycled import RecycledSpace
from .fallback_policy import FallbackPolicy

KEPT_COLUMNS = "A is not symmetric: Dirichlet rows are zeroed but not their columns"
UNSYMMETRIC_MATRIX = "A is not symmetric, as with friction or non-associated flow"
UNSYMMETRIC_PC = "the preconditioner is not symmetric, so a projection harms it"
DEFLATING_PC = "a PC of type deflation needs its own projection, which ours would break"
BELOW_ROUNDING = "the tolerance is below machine precision, where the space gains nothing"
PC_ASYMMETRY = 1e-4  # an inner iteration leaves less


class Parts(NamedTuple):
    """Of one solve. `space` is None if an enclosing solver is using it, and `fallback` if there is none."""

    x: Iterate
    operator: Operator
    scaling: Scaling
    preconditioner: Preconditioner
    convergence: Convergence
    space: RecycledSpace | None
    fallback: FallbackPolicy | None


class Route(Enum):
    DIRECT = auto()  # x = M⁻¹b, by a fresh factor
    RECYCLED = auto()
    RESTING = auto()  # plain CG, while recycling does not pay
    PAUSED = auto()  # plain CG, since the space would hinder it
    NESTED = auto()  # plain CG, without the space
    FALLBACK = auto()  # MINRES or GMRES

    @property
    def informs_space(self) -> bool:
        return self in (Route.RECYCLED, Route.RESTING, Route.PAUSED)


def choose_route(parts: Parts, is_adaptive: bool) -> tuple[Route, str | None]:
    """With the reason not to recycle. Collective."""
    x, operator, _, preconditioner, convergence, space, fallback = parts
    if preconditioner.state.is_exact and is_adaptive:
        return Route.DIRECT, None
    if fallback and (cause := fallback.foreseen(operator, preconditioner)):
        return Route.FALLBACK, cause
    if space is None:
        return Route.NESTED, "an enclosing solver is using the space"
    if space.pause_reason or preconditioner.kind == "deflation":
        return Route.PAUSED, space.pause_reason or DEFLATING_PC
    is_absurd = convergence.is_default and convergence.has_norm and convergence.rtol < EPSILON
    if is_absurd and convergence.atol < EPSILON * operator.norm(x.rhs):
        return Route.PAUSED, BELOW_ROUNDING
    if is_adaptive and space.payoff.get("resting"):
        return Route.RESTING, "recycling does not pay at present"
    return Route.RECYCLED, None


def reason_to_pause(operator: Operator, preconditioner: Preconditioner) -> str | None:
    """After a solve that the space hindered. Costs two products and two applications."""
    found = operator.inspection
    if operator.known is not None:  # our own PC is symmetric, and makes up for all but a large asymmetry
        return UNSYMMETRIC_MATRIX if found.symmetry is Symmetry.UNSYMMETRIC else None
    if found.symmetry > (Symmetry.FAINT if operator.is_matrix_free else Symmetry.SYMMETRIC):
        return UNSYMMETRIC_MATRIX
    if found.keeps_columns:
        return KEPT_COLUMNS
    return UNSYMMETRIC_PC if operator.asymmetry_of(preconditioner.apply) > PC_ASYMMETRY else None
