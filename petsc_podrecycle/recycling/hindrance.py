"""Why a system cannot be recycled, where the cause can be named."""

from __future__ import annotations

from collections.abc import Callable

from ..backend.arrays import EPSILON
from ..backend.symmetry import SLIGHT, free_asymmetry
from ..solver.convergence import Convergence
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner

KEPT_COLUMNS = "A is not symmetric: Dirichlet rows are zeroed but not their columns"
UNSYMMETRIC_MATRIX = "A is not symmetric, as with friction or non-associated flow"
UNSYMMETRIC_PC = "the preconditioner is not symmetric, so a projection harms it"
DEFLATING_PC = "a PC of type deflation needs its own projection, which ours would break"
BELOW_ROUNDING = "the tolerance is below machine precision, where the space gains nothing"
MATRIX_ASYMMETRY, PC_ASYMMETRY = 1e-6, 1e-4  # beyond finite differences and inner iterations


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
    if preconditioner.asymmetry_of_matrix is not None:  # our own, which is symmetric
        return UNSYMMETRIC_MATRIX if preconditioner.asymmetry_of_matrix > SLIGHT else None
    if operator.asymmetry() > MATRIX_ASYMMETRY:
        if operator.diagonal is None:
            return UNSYMMETRIC_MATRIX
        rest = free_asymmetry(
            operator.image_of, operator.diagonal, operator.lone_rows(), operator.collectives
        )
        return UNSYMMETRIC_MATRIX if rest > MATRIX_ASYMMETRY else KEPT_COLUMNS
    return UNSYMMETRIC_PC if operator.asymmetry(preconditioner.apply) > PC_ASYMMETRY else None
