"""Why a system cannot be recycled, where the cause can be named."""

from __future__ import annotations

from collections.abc import Callable

from ..backend.arrays import EPSILON
from ..matrix.inspection import Symmetry
from ..solver.convergence import Convergence
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner

KEPT_COLUMNS = "A is not symmetric: Dirichlet rows are zeroed but not their columns"
UNSYMMETRIC_MATRIX = "A is not symmetric, as with friction or non-associated flow"
UNSYMMETRIC_PC = "the preconditioner is not symmetric, so a projection harms it"
DEFLATING_PC = "a PC of type deflation needs its own projection, which ours would break"
BELOW_ROUNDING = "the tolerance is below machine precision, where the space gains nothing"
PC_ASYMMETRY = 1e-4  # an inner iteration leaves less


def known_hindrance(
    preconditioner: Preconditioner, convergence: Convergence, rhs_norm: Callable[[], float]
) -> str | None:
    """What can be told before a solve."""
    if preconditioner.kind == "deflation":
        return DEFLATING_PC
    is_absurd = convergence.is_default and convergence.has_norm and convergence.rtol < EPSILON
    return BELOW_ROUNDING if is_absurd and convergence.atol < EPSILON * rhs_norm() else None


def probed_hindrance(operator: Operator, preconditioner: Preconditioner) -> str | None:
    """After a solve that the space hindered. Costs two products and two applications."""
    found = operator.inspection
    if operator.known is not None:  # our own PC is symmetric, and makes up for all but a large asymmetry
        return UNSYMMETRIC_MATRIX if found.symmetry is Symmetry.UNSYMMETRIC else None
    if found.symmetry > (Symmetry.FAINT if operator.is_matrix_free else Symmetry.SYMMETRIC):
        return UNSYMMETRIC_MATRIX
    if found.keeps_columns:
        return KEPT_COLUMNS
    return UNSYMMETRIC_PC if operator.asymmetry_of(preconditioner.apply) > PC_ASYMMETRY else None
