"""Augmented preconditioned CG, one step at a time. Stage 2, stage 3 and the inner iteration use it.

Algorithm 1 of Carlberg, Forstall and Tuminaro (2016).
"""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..backend.arrays import Array, dot
from .workspace import Workspace

# petsc4py's names for these reasons depend on the version.
NEGATIVE_CURVATURE, ITERATION_LIMIT, NAN_OR_INF, PC_FAILED = 5, -3, -9, -11
Reason = PETSc.KSP.ConvergedReason
CANCELLED, TINY = 1e-5, 1e-290  # a share of a square that still has ten digits; a square that has all


class Breakdown(Exception):
    """CG cannot go on. Raised from reduced scalars only, so on all ranks at once."""

    def __init__(self, reason: int) -> None:
        self.reason = reason


class AugmentedCG:
    """Minimises the energy error over the workspace's bases plus a Krylov space.

    Each direction is made A-orthogonal to the bases. With `short`, CG's recurrence does the same for
    the earlier directions; without, the caller appends them to one of the bases. An iteration makes
    two reductions, and with `tells_norm` the second also gives ‖r‖. Like PETSc's CG, it accepts A or M of
    either sign, but no change of sign.
    """

    def __init__(self, work: Workspace, tells_norm: bool = False) -> None:
        self._tells_norm = tells_norm and not work.operator.collectives.alone
        self._work, self.direction, self.image = work, work.operator.vector(), work.operator.vector()
        self.restart(short=True)

    def restart(self, short: bool) -> None:
        """Forget the recurrence, as after a change to the workspace from outside."""
        self.short, self.coefficients = short, list[Array]()
        self.rho = self.gamma = self.beta = self.drift = 0.0
        self.alpha: complex = 0.0

    def step(self) -> None:
        work, w = self._work, self.image
        z, r, collectives = work.precondition(), work.r, work.operator.collectives
        _require_sign(work.rho, self.rho, Reason.DIVERGED_INDEFINITE_PC)
        self.rho_ratio = work.rho / self.rho if self.rho else 0.0
        self.beta, self.coefficients = self.rho_ratio * self.short, work.z_in_bases
        if self.beta:
            z.vec.axpy(self.beta, self.direction.vec)  # p <- z + β p, in z's place: aypx takes twice as long
        p = z
        self.direction, work.z, work.has_z = p, self.direction, False
        for basis, coefficients in zip(work.bases, self.coefficients):
            p.array -= basis.vectors @ coefficients  # p <- p − B c
            p.changed()
        work.operator.apply_in_iteration(p, w)  # w <- A p

        # pᴴr equals ρ while r is orthogonal to the bases, and is the safe step length when it is not.
        pairs = [(p, w)] + [(p, r)] * bool(work.bases) + [(r, r), (r, w), (w, w)] * self._tells_norm
        gamma, *sums = collectives.sum(*[dot(left.array, right.array) for left, right in pairs])
        descent = sums.pop(0) if work.bases else work.rho
        _require_sign(gamma.real, self.gamma, Reason.DIVERGED_INDEFINITE_MAT)
        self.rho, self.gamma, self.drift = work.rho, gamma.real, abs(descent / work.rho - 1)
        self.alpha = descent / self.gamma
        if work.x is not None:
            work.x.axpy(self.alpha, p.vec)  # x <- x + α p
        r.vec.axpy(-self.alpha, w.vec)  # r <- r − α w
        work.r_norm = _norm_after(self.alpha, *sums) if sums else None


def _norm_after(alpha: complex, rr: complex, rw: complex, ww: complex) -> float | None:
    """‖r − α w‖ from the products of r and w. None if too much cancels, or a square is out of range."""
    terms = rr.real + abs(alpha) * ww.real * abs(alpha)
    square = terms - 2 * (alpha * rw).real
    return (
        math.sqrt(square) if CANCELLED * terms < square < math.inf and min(rr.real, ww.real) > TINY else None
    )


def _require_sign(value: float, previous: float, reason: int) -> None:
    if not math.isfinite(value):
        raise Breakdown(NAN_OR_INF)
    if value == 0 or (previous != 0 and (value < 0) != (previous < 0)):
        raise Breakdown(reason)
