"""Why a solve does not recycle, why CG cannot take it, and why it has failed."""

from __future__ import annotations

import numpy as np

from ..backend.arrays import EPSILON, Array
from ..backend.log import Kind
from ..matrix.inspection import FOUND_SINGULAR, Symmetry
from ..solver.cg import ITERATION_LIMIT, Reason
from ..solver.check import has_blown_up
from ..solver.convergence import Convergence
from ..solver.iterate import Iterate
from ..solver.operator import Operator
from ..solver.values import Values

INDEFINITE, INDEFINITE_PC = "A is indefinite", "the preconditioner is indefinite"
UNSYMMETRIC, STALLED = "A is not symmetric", "CG has stalled or diverged"
SINGULAR = "A is singular or nearly so, and b has a part that no A x can match"
CAUSES = {
    Reason.DIVERGED_INDEFINITE_MAT: INDEFINITE,
    Reason.DIVERGED_INDEFINITE_PC: INDEFINITE_PC,
    Reason.DIVERGED_NONSYMMETRIC: UNSYMMETRIC,
    Reason.DIVERGED_DTOL: STALLED,
    Reason.DIVERGED_BREAKDOWN: STALLED,
}
PC_ASYMMETRY = 1e-4  # an inner iteration leaves less


def obstacle_to_cg(x: Iterate) -> str | None:
    """As far as three products can tell. Collective, as are the others."""
    operator = x.operator
    if not operator.is_matrix_free:
        if operator.symmetry > Symmetry.FAINT:
            return UNSYMMETRIC
        if operator.inspection.has_constraints:
            return UNSYMMETRIC if operator.symmetry else INDEFINITE
    if not x.preconditioner.state.is_definite:
        return UNSYMMETRIC if not operator.is_matrix_free and operator.symmetry else INDEFINITE_PC
    # Where CG failed last is the place to look. That saves 3% of the iterations of `buckling`.
    direction = x.preconditioner.reusable.controller.negative_direction
    return INDEFINITE if direction is not None and has_negative_curvature(operator, direction) else None


def has_negative_curvature(operator: Operator, direction: Array) -> bool:
    return bool(operator.collectives.sum(np.vdot(direction, operator.image_of(direction)).real)[0] < 0)


def obstacle_to_space(x: Iterate, test: Convergence) -> str | None:
    if x.preconditioner.kind == "deflation":
        return "a PC of type deflation needs its own projection, which ours would break"
    if (
        test.is_default
        and test.has_norm
        and test.rtol < EPSILON
        and test.atol < EPSILON * x.operator.norm(x.rhs)
    ):
        return "the tolerance is below machine precision, where the space gains nothing"
    return None


def hindrance(x: Iterate) -> str | None:
    """After a solve that the space hindered. Costs two products and two applications."""
    operator, found = x.operator, x.operator.inspection
    bearable = Symmetry.FAINT if operator.is_matrix_free else Symmetry.SYMMETRIC
    if found.symmetry > (bearable if operator.known is None else Symmetry.SLIGHT):
        return "A is not symmetric, as with friction or non-associated flow"
    if operator.known is not None:  # our own PC is symmetric, and leaves kept columns out
        return None
    if found.keeps_columns:
        return "A is not symmetric: Dirichlet rows are zeroed but not their columns"
    is_skew = operator.asymmetry_of(x.preconditioner.apply) > PC_ASYMMETRY
    return "the preconditioner is not symmetric, so a projection harms it" if is_skew else None


def cause_of_failure(reason: int, operator: Operator) -> str | None:
    """Of CG, if another method could do better."""
    is_suspect = reason in CAUSES or reason == ITERATION_LIMIT
    return UNSYMMETRIC if is_suspect and operator.symmetry else CAUSES.get(reason)


def diagnosis(x: Iterate, values: Values, method: str, reason: int, cause: str | None) -> str:
    """One line, with an option that would help."""
    context, is_limit = x.preconditioner.context, reason == ITERATION_LIMIT
    cause = SINGULAR if has_blown_up(values) or values.finds_null_vector else cause
    refusals, prefix = context.log.of(Kind.REFUSAL), context.ksp.getOptionsPrefix() or ""
    parts = [
        f"{method} {'ended' if is_limit else 'stalled'} after {x.course.iterations} iterations "
        f"with a relative residual of {values.true.plain / (values.sizes.rhs.plain or 1):.1e}"
    ]
    parts += [str(cause)] * (cause not in (None, STALLED))
    parts += [f"no {name}: {why}" for name, why in refusals.items()]
    if is_singular := cause == SINGULAR or FOUND_SINGULAR in refusals.values():
        parts.append("check the supports and constraints, or attach the null space with MatSetNullSpace")
    if is_limit:
        parts.append(f"raise -{prefix}ksp_max_it")
    elif not is_singular:
        parts.append(f"loosen -{prefix}ksp_rtol" + ", or allow a factor" * bool(refusals))
    return "; ".join(parts)
