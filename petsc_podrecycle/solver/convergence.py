"""The KSP's norm, monitors, history and convergence test."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import EPSILON
from ..backend.signals import deliver_interrupt
from .cg import Reason
from .iterate import Iterate
from .operator import Operator
from .workspace import Workspace

Norm = PETSc.KSP.NormType


def _for_petsc(norm: float) -> float:
    """petsc4py refuses NaN."""
    return math.inf if math.isnan(norm) else norm


class Convergence:
    """Reports to the KSP as PETSc's CG does: once for the user's guess, then once an iteration."""

    def __init__(self, ksp: PETSc.KSP, operator: Operator) -> None:
        self._ksp, self._operator, self._collectives = ksp, operator, operator.collectives
        self._norm_type = ksp.getNormType()
        self.uses_true_norm = self._norm_type == Norm.UNPRECONDITIONED
        self.uses_natural_norm = self._norm_type == Norm.NATURAL
        self.has_norm = self._norm_type != Norm.NONE
        self.rtol, self.atol, self.divtol, self.max_iterations = ksp.getTolerances()
        self.min_iterations = capi.min_iterations(ksp)
        self.is_default = capi.has_default_test(ksp)
        self.is_guarded = self.uses_true_norm and self.is_default
        self.accepts_negative_curvature = capi.accepts_negative_curvature(ksp)
        self.target = self.relative_target = self.tolerance = 0.0

    def measure(self, work: Workspace) -> float:
        if self.uses_true_norm:
            norm, work.r_norm = work.r_norm, None
            return norm or self._operator.norm(work.r.array)
        if not self.has_norm:
            return 0.0
        work.precondition()
        return math.sqrt(abs(work.rho)) if self.uses_natural_norm else work.z_norm

    def measure_rhs(self, x: Iterate) -> float:
        """The default test's reference when there is a guess."""
        rhs = x.rhs
        if self.uses_true_norm or not self.has_norm:
            return self._operator.norm(rhs)
        if self.uses_natural_norm:
            return math.sqrt(abs(self._collectives.sum(np.vdot(rhs, x.preconditioned(rhs)))[0]))
        return x.preconditioned_rhs_norm()

    def aim(self, reference: float, initial_norm: float) -> None:
        """Predict the default test's threshold. It steers the work; only the test itself ends it."""
        self.target = max(self.rtol * reference, self.atol)
        self.relative_target, self.tolerance = map(self.reduction_from, (reference, initial_norm))

    def reduction_from(self, norm: float) -> float:
        return min(1.0, self.target / norm) if norm else 0.0

    def allowed_for(self, reference: float) -> float:
        """The default test's threshold in another norm, in which b has this length."""
        return max(max(self.rtol, EPSILON) * reference, self.atol)

    def show(self, iteration: int, norm: float) -> float:
        """To the history and the monitors."""
        ksp = self._ksp
        norm = _for_petsc(norm)
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        self._collectives.attempt(ksp.monitor, iteration, norm)
        self._collectives.attempt(deliver_interrupt)
        return norm

    def report(self, iteration: int, norm: float) -> int:
        return self.test(iteration, self.show(iteration, norm))

    def test(self, iteration: int, norm: float) -> int:
        reason = self._collectives.attempt(self._ksp.callConvergenceTest, iteration, _for_petsc(norm))
        if reason is None:  # it raised here: follow the other ranks to the next reduction
            return int(Reason.CONVERGED_RTOL) if norm <= self.target else 0
        return int(reason)

    def test_projection(self, norm: float) -> int:
        """The converged reason if a norm that no step has led to passes the test, else 0."""
        if not (self.has_norm and norm <= self.target):
            return 0
        # Asked as iteration 1, because iteration 0 would reset the reference of rtol.
        reason = self.test(1, norm)
        return 0 if reason <= 0 or reason == Reason.CONVERGED_ITS else reason
