"""One solve: the three stages, the check of the answer, and the ways back to plain CG."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .. import events
from ..arrays import Array
from ..settings import Settings
from .basis import ConjugateBasis
from .cg import NAN_OR_INF, AugmentedCG, Breakdown, Reason
from .convergence import Convergence
from .iterate import Iterate
from .operator import Operator, Vector
from .preconditioner import Preconditioner
from .reduced import ReducedSolver
from .smoothing import REACH, Smoothing

PC_FAILED, ITERATION_LIMIT = -11, -3  # petsc4py's names for them depend on the version
DRIFT = 1e-3  # of pᴴr from ρ, at which the residual is projected again
MAX_DRIFTS = 8
NOISE_MARGIN = 10  # a residual within this factor of the noise in A x cannot be improved
STILL_AN_ANSWER = 1e-6  # of ‖b‖: above it, a residual that misses the tolerance is never converged
MAX_RECOVERIES = 8
PATIENCE = 100  # iterations without a new best residual before A's symmetry is examined
ASYMMETRIC = 1e-3
SAME_SYSTEM = 1e-12  # relative change of xᴴb


class Learner(Protocol):
    """Whoever keeps what the solve finds."""

    directions: ConjugateBasis

    def start(self) -> ReducedSolver: ...
    def add_correction(self, in_space: Array, in_directions: Array | None) -> None: ...
    def add_step(self, cg: AugmentedCG, in_space: Array, in_directions: Array | None) -> None: ...
    def abandon(self) -> None: ...


class ThreeStageSolve:
    """Solves A x = b into the user's vector. Without a learner it is plain PCG."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        rhs: PETSc.Vec,
        solution: PETSc.Vec,
        operator: Operator,
        preconditioner: Preconditioner,
        settings: Settings,
    ) -> None:
        self._operator, self._preconditioner, self._settings = operator, preconditioner, settings
        self.convergence = Convergence(ksp, operator)
        self.iterate = Iterate(solution, rhs, ksp.getInitialGuessNonzero(), operator)
        self._cg = AugmentedCG(operator, self._precondition, operator.vector(), self.iterate.vec)
        self._learner: Learner | None = None
        self._reduced: ReducedSolver | None = None
        self._smoothing: Smoothing | None = None
        self.may_smooth = False
        self._replaced_at = math.inf
        self.iterations = self._drifts = self._breakdowns = 0
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = math.nan
        self.natural_digits = 0.0  # by which √ρ fell in stage 3
        self.true_norm: float | None = None
        self.has_worked = False  # neither the guess nor the last solution was the answer
        self.notes: list[str] = []

    def run(
        self,
        learner: Learner | None,
        is_overdue: Callable[[int, float], bool],
        last: tuple[Array, float] | None,
    ) -> int:
        """Return the converged reason. `is_overdue(iterations, digits)` gives up a kept PC."""
        reason = self._report_guess() or (last and self._try_again(*last))
        if reason:
            return self._explained(reason)
        self.has_worked, reason = True, 0
        if learner is not None:
            self._learner = learner
            reason = self._solve_in_space(learner)
        with events.STAGE3:
            while not reason:
                try:
                    reason = self._iterate(is_overdue)
                except Breakdown as breakdown:
                    self._breakdowns += 1
                    is_hopeless = self._breakdowns > MAX_RECOVERIES
                    reason = breakdown.reason if is_hopeless else self._recover(breakdown.reason)
        self.iterate.publish()
        return self._explained(reason)

    def close(self) -> None:
        self._learner = None  # it refers back to this solve

    def _report_guess(self) -> int:
        x = self.iterate
        self.first_residual = x.rhs if x.guess is None else x.true_residual(self._cg.image)
        self._cg.residual.assign(self.first_residual)
        self._start_norm = self._operator.norm(self._cg.residual.array)
        if not math.isfinite(self._start_norm):
            self.convergence.report(0, self._start_norm)
            return NAN_OR_INF
        norm = self._start_norm if self.convergence.uses_true_norm else self.convergence.measure(self._cg)
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = norm
        if self.iterate.guess is not None and self._start_norm:
            norm *= self._operator.norm(self.iterate.rhs) / self._start_norm or 1
        self.convergence.aim(norm)
        return self.convergence.report(0, self.norm)

    def _try_again(self, increment: Array, energy: float) -> int:
        """If b looks like the last one, try the last answer: a truncation need not have kept it."""
        (overlap,) = self._operator.team.sum(np.vdot(increment, self.first_residual))
        if not (self.convergence.has_norm and abs(overlap - energy) <= SAME_SYSTEM * abs(energy)):
            return 0
        cg = self._cg
        cg.direction.assign(increment)
        self.iterate.vec.axpy(1.0, cg.direction.vec)
        cg.residual.assign(self.iterate.true_residual(self._cg.image))
        self._restart()
        self.iterate.publish()
        norm = self.convergence.measure(cg)
        reason = self.convergence.accept_projection(norm)
        if reason:
            self.stage1_norm = self.stage2_norm = self.norm = norm
            self.true_norm = self._operator.norm(cg.residual.array)
        else:
            self._back_to_guess()
        return reason

    def _back_to_guess(self) -> None:
        self.iterate.back_to_guess()
        self._cg.residual.assign(self.first_residual)
        self._restart()

    def _solve_in_space(self, learner: Learner) -> int:
        with events.STAGE1:
            reduced = learner.start()
            if not reduced.is_usable:
                if reduced.basis.size:
                    self.notes.append("space unused: A is not positive definite on it")
                if not self._is_short:
                    self._cg.restart(self._bases(), short=False)
                return 0
            self._reduced = reduced
            scale = 0.0 if reduced.is_complete else np.linalg.norm(reduced.restrict(self._cg.residual.array))
            reason = self._project_and_test()
            self.stage1_norm = self.stage2_norm = self.norm
        if not reason and not reduced.is_complete:
            with events.STAGE2:
                tolerance = self._relative_tolerance(self.initial_norm)
                factor = self._settings.stage2_factor(tolerance)
                reduced.extend(self._cg.residual.array, factor * tolerance, float(scale))
                reason = self._project_and_test()
                self.stage2_norm = self.norm
        return reason

    def _relative_tolerance(self, norm: float) -> float:
        return min(1.0, self.convergence.target / norm) if norm else 0.0

    def _project_and_test(self) -> int:
        self._restart()
        self.norm = self.convergence.measure(self._cg)
        self.iterate.publish()
        reason = self.convergence.accept_projection(self.norm)
        return self._confirmed(reason) if reason else 0

    @property
    def _is_short(self) -> bool:
        return self._learner is None or self._settings.orthogonalization == "cg"

    def _bases(self) -> list[ConjugateBasis]:
        bases = [] if self._reduced is None else [self._reduced.basis]
        return bases if self._learner is None or self._is_short else [*bases, self._learner.directions]

    def _split(self, coefficients: list[Array]) -> tuple[Array, Array | None]:
        in_space = self._reduced.in_space(coefficients[0]) if self._reduced else np.zeros(0)
        return in_space, None if self._is_short else coefficients[-1]

    def _restart(self) -> None:
        self._cg.restart(self._bases(), self._is_short)
        self._project()

    def _project(self) -> None:
        if self._learner is not None and self._cg.bases:
            self._learner.add_correction(*self._split(self._cg.project()))

    def _precondition(self, residual: Vector, result: Vector) -> None:
        self._preconditioner.apply(residual, result)
        if self._settings.inner and self._reduced is not None:
            factor = self._settings.inner_factor(self._relative_tolerance(self.initial_norm))
            self._reduced.cover(result, factor * self._relative_tolerance(self.norm))

    def _iterate(self, is_overdue: Callable[[int, float], bool]) -> int:
        cg, convergence = self._cg, self.convergence
        best_norm, examine_at = math.inf, self.iterations + PATIENCE
        while self.iterations < convergence.max_iterations:
            cg.step()
            self.iterations += 1
            self.natural_digits += cg.digits_gained
            self._learn_step()
            reason = self._report_step()
            if reason in (Reason.DIVERGED_DTOL, NAN_OR_INF) or not math.isfinite(self.norm):
                raise Breakdown(reason if reason < 0 else NAN_OR_INF)
            if reason:
                return reason
            if self._preconditioner.is_kept and is_overdue(self.iterations, self.natural_digits):
                self.notes.append("kept preconditioner too slow")
                self._preconditioner.rebuild()
                self._restart()
            if self.norm < best_norm:
                best_norm, examine_at = self.norm, self.iterations + PATIENCE
            elif self.iterations >= examine_at and convergence.has_norm:
                examine_at += self.iterations
                if self._operator.asymmetry(cg.direction.array, cg.residual.array) > ASYMMETRIC:
                    raise Breakdown(Reason.DIVERGED_NONSYMMETRIC)
        return ITERATION_LIMIT

    def _report_step(self) -> int:
        convergence, smoothing = self.convergence, self._smoothing
        if self.may_smooth and self.norm <= REACH * convergence.target:
            smoothing = self._smoothing = smoothing or Smoothing(self._operator)
            self.norm = smoothing.follow(self._cg)
            if smoothing.norm <= convergence.target < self.norm:
                reason = self._offer(smoothing.shift)
                if reason is not None:
                    return reason
        else:
            self.norm = convergence.measure(self._cg)
        self.iterate.publish()
        reason = convergence.report(self.iterations, self.norm)
        return self._confirmed(reason) if reason > 0 else reason

    def _offer(self, shift: Vector) -> int | None:
        """Report x + shift if it truly meets the tolerance. Unless that ends the solve, CG goes on from x."""
        self.may_smooth, reason = False, None
        self.iterate.vec.axpy(1.0, shift.vec)
        true = self._operator.norm(self.iterate.true_residual(self._cg.image))
        if true <= self.convergence.target:
            self.iterate.publish()
            reason = self.convergence.report(self.iterations, true)
        if reason:
            self.norm = self.true_norm = true
        else:
            self.iterate.vec.axpy(-1.0, shift.vec)
        return reason

    def _learn_step(self) -> None:
        cg = self._cg
        if cg.rho < 0 or cg.gamma < 0:
            if cg.bases or self._preconditioner.is_kept:
                raise Breakdown(Reason.DIVERGED_INDEFINITE_PC)
            self._stop_recycling()
        if self._learner is not None:
            self._learner.add_step(cg, *self._split(cg.coefficients))
        if cg.drift > DRIFT:
            self._drifts += 1
            if self._drifts > MAX_DRIFTS:
                self._continue_as_cg("the residual does not stay orthogonal to it")
            elif cg.drift > 0.1:
                self._restart()
            else:
                self._project()

    def _stop_recycling(self) -> None:
        if self._learner is not None:
            self._learner.abandon()
        self._learner = self._reduced = None

    def _continue_as_cg(self, cause: str) -> None:
        self.notes.append(f"space left: {cause}")
        self._stop_recycling()
        self._restart()

    def _confirmed(self, reason: int) -> int:
        """Hold a claim of convergence against b − A x. Return 0 to iterate on."""
        convergence, cg = self.convergence, self._cg
        is_checked = convergence.uses_true_norm or (convergence.has_norm and cg.bases)
        if reason == Reason.CONVERGED_ITS or not is_checked:
            return reason
        residual = self.iterate.true_residual(self._cg.image)
        true = self.true_norm = self._operator.norm(residual)
        if not math.isfinite(true):
            return NAN_OR_INF
        recurred = self.norm if convergence.uses_true_norm else self._operator.norm(cg.residual.array)
        norm = true if convergence.uses_true_norm or not recurred else self.norm * true / recurred
        agrees = norm <= 1.01 * self.norm and not self.norm <= convergence.target < norm
        if agrees or convergence.test(max(1, self.iterations), norm) > 0:
            return reason
        if recurred > true / 4:
            return 0
        if true < 0.7 * self._replaced_at or cg.bases:
            stalled, self._replaced_at = true >= 0.7 * self._replaced_at, true
            cg.residual.assign(residual)
            if stalled:
                self._continue_as_cg("rounding in it limits the accuracy")
            else:
                self._restart()
            return 0
        return reason if self._is_rounding(true) else int(Reason.DIVERGED_BREAKDOWN)

    def _is_rounding(self, true: float) -> bool:
        """Restarts no longer help. Is that because A x cannot be computed any better, and is it small?"""
        size = max(self._start_norm, self._operator.norm(self.iterate.rhs))
        noise = self._operator.rounding_noise(self.iterate.values)
        if true <= min(NOISE_MARGIN * noise, STILL_AN_ANSWER * size):
            self.notes.append("the tolerance is below the rounding error of A x")
            return True
        self.notes.append(f"the true residual stalls at {true:.1e}")
        return False

    def _recover(self, reason: int) -> int:
        """Remove one possible cause of a breakdown and return 0, or return the reason."""
        cg = self._cg
        if self._operator.norm(cg.residual.array) <= np.finfo(float).eps ** 2 * self._start_norm:
            self.norm = 0.0  # nothing is left to iterate on
            return self._confirmed(Reason.CONVERGED_ATOL)
        if self._preconditioner.is_kept:
            self.notes.append("kept preconditioner broke down")
            self._preconditioner.rebuild()
            if reason == Reason.DIVERGED_INDEFINITE_PC:
                self._restart()
                return 0
        elif cg.bases:
            self.notes.append("space left: breakdown")
        else:
            return reason
        self._stop_recycling()
        self._back_to_guess()
        return 0

    def _explained(self, reason: int) -> int:
        return PC_FAILED if reason == NAN_OR_INF and self._preconditioner.has_failed() else reason
