"""The course of one solve: assemble its parts, run the three stages, update the space, report."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import EPSILON, Array
from ..backend.owned import owned
from ..policy.payoff import Payoff
from ..preconditioner.recycled import RecycledPC
from ..report import SolveReport
from ..settings import PREFIX, Settings
from ..solver import three_stage
from ..solver.cg import NAN_OR_INF, PC_FAILED, Reason
from ..solver.convergence import Convergence
from ..solver.fallback import Fallback
from ..solver.iterate import Iterate
from ..solver.iteration import Iteration
from ..solver.observation import Norms
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner
from ..solver.recovery import Recovery, Upkeep
from ..solver.scaling import Scaling
from ..solver.stopping import ITERATION_LIMIT, StoppingRule
from ..space.recycled import LastSolve, RecycledSpace
from .detour import SINGULAR, STALLED, UNSYMMETRIC, Detour, cause_of_failure
from .hindrance import known_hindrance, probed_hindrance
from .metering import SolveMeter
from .output_metric import OUTPUT_MATRIX
from .pc_keeper import PCKeeper
from .repeats import sketch_of, solution_factor
from .update import SpaceUpdate
from .upkeep import MultigridUpkeep, UsersUpkeep

AT_FLOOR = "the true residual cannot reach the tolerance, and is at the rounding floor"
COPIES = 6  # of b, the guess, the first residual, two solutions, and the diagonal


class Solve:
    """`cleanup` ends what it holds. `keeper` comes with `pc_refresh auto`, and `detour` with a fallback.

    `hindrance` names what keeps the sequence from being recycled.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        pc: PETSc.PC,
        x: Iterate,
        operator: Operator,
        scaling: Scaling,
        preconditioner: Preconditioner,
        space: RecycledSpace,
        settings: Settings,
        keeper: PCKeeper | None,
        multigrid: RecycledPC | None,
        detour: Detour | None,
        has_space: bool,
        cleanup: ExitStack,
    ) -> None:
        cleanup.callback(vars(self).clear)  # the forecast closes a cycle, which would hold the vectors
        self._operator, self._scaling, self._preconditioner = operator, scaling, preconditioner
        self._space, self._settings, self._keeper, self._multigrid = space, settings, keeper, multigrid
        if multigrid is not None and multigrid.selector.has_changed_method and has_space:
            multigrid.selector.has_changed_method = False
            space.forget_preconditioner()
        self._has_space, self._payoff = has_space, Payoff(**space.payoff)
        self._update: SpaceUpdate | None = None
        self._notes: list[str] = []
        self._true_norms: Norms | None = None
        convergence = Convergence(ksp, operator)
        self._upkeep: Upkeep | None = None
        if multigrid is not None:
            self._upkeep = MultigridUpkeep(multigrid, ksp, pc, preconditioner, operator)
        elif keeper is not None:
            self._upkeep = UsersUpkeep(
                keeper.renewal, pc, preconditioner, operator, lambda: self._meter.iteration_price()
            )
        self._is_direct = preconditioner.is_exact and settings.adaptive
        self._detour = None if convergence.accepts_negative_curvature else detour
        self._cause = None if self._is_direct else self._foreseen()  # for the fallback
        self.advice: str | None = None  # after a failure: its cause, and an option that would help
        self._prefix = ksp.getOptionsPrefix() or ""
        self.refusal: str | None = None  # why the system has no answer
        self.hindrance = space.hindrance or known_hindrance(
            preconditioner, convergence, lambda: operator.norm(x.rhs)
        )
        if self._is_direct or self._cause:
            self.hindrance, self._has_space = None, False
        elif not self._has_space:
            self._notes.append("plain CG: an enclosing solver is using the space")
        elif self.hindrance:
            self._notes.append(f"plain CG: {self.hindrance}")
        elif settings.adaptive and self._payoff.resting:
            self._notes.append("plain CG: recycling does not pay at present")
        else:
            output_matrix = None
            if settings.output_matrix is not None:
                output_matrix = cleanup.enter_context(owned(ksp.query(OUTPUT_MATRIX)))
            self._update = SpaceUpdate(
                space, operator, settings, output_matrix, lambda: self._meter.forecast()
            )

        self._iteration = iteration = Iteration(x, operator, preconditioner, settings, self._update)
        if self._update is None and self._has_space:
            iteration.known_slowest = abs(space.least_eigenvalue)
        self._stopping = stopping = StoppingRule(
            convergence,
            iteration,
            scaling,
            settings,
            # A solver that has learned nothing yet repeats CG's iterates to the last.
            smooths=settings.adaptive and convergence.uses_true_norm and space.size > 0,
        )
        self._recovery = Recovery(
            iteration, stopping, operator, preconditioner, self._upkeep, self._detour is not None
        )
        prices = multigrid.selector.method.traits.prices if multigrid and multigrid.is_set_up else None
        self._meter = SolveMeter(space, self._payoff, operator, preconditioner, iteration, stopping, prices)

    def _foreseen(self) -> str | None:
        return None if self._detour is None else self._detour.foreseen(self._operator, self._preconditioner)

    def _iterate(self) -> int:
        iteration, stopping, detour, reached = self._iteration, self._stopping, self._detour, None
        if self._is_direct and not stopping.at_limit():
            reason = stopping.after_jump(iteration.solve_directly())
            if reason and reason != NAN_OR_INF:
                return reason
            if not stopping.norm < stopping.initial_norm:
                stopping.back_to_guess()
            self._cause = self._foreseen()
        if self._cause is None:
            reason = three_stage.solve(iteration, stopping, self._recovery)
            cause = cause_of_failure(reason, self._operator) if reason < 0 else None
            if reason == ITERATION_LIMIT and detour is not None:
                cause = SINGULAR if stopping.finds_null_vector() else cause
                self.advice = self._diagnosis("CG", reason, cause, iteration.true_residual())
            elif detour is None and cause not in (None, STALLED):
                self.advice = (
                    f"CG failed, since {cause}; -{self._prefix}{PREFIX}fallback auto would solve such systems"
                )
            if detour is None or cause is None or reason == ITERATION_LIMIT:
                if detour is not None and reason > 0:
                    detour.note_success()
                return reason
            detour.note_failure(cause, iteration.cg.last_directions, self._operator)
            self._cause, self._has_space, reached = cause, False, iteration.x.values.copy()
            iteration.leave_space()
            stopping.back_to_guess()
        if not iteration.has_fixed_rows:
            iteration.fix_rows(self._scaling.fixed_values(iteration.first_residual))
        fallback = Fallback(iteration, self._preconditioner, stopping, self._recovery)
        is_skew = not self._operator.is_matrix_free and self._operator.symmetry
        reason = fallback.solve(self._cause != UNSYMMETRIC and not is_skew, reached)
        self._notes.append(f"{fallback.method or 'no fallback'}: {self._cause}")
        if reason in (ITERATION_LIMIT, Reason.DIVERGED_BREAKDOWN):
            cause = SINGULAR if stopping.finds_null_vector() else self._cause
            self.advice = self._diagnosis(fallback.method or "CG", reason, cause, iteration.cg.residual.array)
        return reason

    def _diagnosis(self, method: str, reason: int, cause: str | None, residual: Array) -> str:
        iteration, norm = self._iteration, self._operator.norm
        left, is_limit = norm(residual) / (norm(iteration.x.rhs) or 1), reason == ITERATION_LIMIT
        parts = [f"{method} {'ended' if is_limit else 'stalled'} after {iteration.count} iterations"]
        parts[0] += f" with a relative residual of {left:.1e}"
        if cause not in (None, STALLED):
            parts.append(str(cause))
        if self._multigrid is not None and self._multigrid.selector.name != "factor":
            parts.append(f"no factor: {self._multigrid.selector.no_factor}")
        if cause == SINGULAR:
            parts.append("check the supports and constraints, or attach the null space with MatSetNullSpace")
        if is_limit:
            parts.append(f"raise -{self._prefix}ksp_max_it")
        elif cause != SINGULAR:
            parts.append(f"loosen -{self._prefix}ksp_rtol, or allow a factor")
        return "; ".join(parts)

    def run(self, ksp: PETSc.KSP, number: int) -> SolveReport:
        iteration, stopping, was_kept = self._iteration, self._stopping, self._preconditioner.is_kept
        reason, sketch, empty = stopping.at_guess(), None, self._operator.empty_rows
        if reason == Reason.DIVERGED_DTOL and self._detour is not None and stopping.convergence.is_default:
            reason = 0  # the fallback always tries
        if not reason and (loaded := iteration.x.first_loaded(empty)) is not None:
            reason, self.refusal = Reason.DIVERGED_BREAKDOWN, f"row {loaded} is empty, but has a load"
            self._notes.append(self.refusal)
        if iteration.x.unmatched > stopping.convergence.target:
            self._notes.append("b has a part in the null space, which was left out")
        if not reason and self._update is not None:
            iteration.fix_rows(self._scaling.fixed_values(iteration.first_residual))
        if not reason:
            iteration.solve_dirichlet_rows()
        if not reason and self._has_space and self._settings.recycles:
            sketch = sketch_of(iteration.first_residual, self._operator.collectives)
            reason = self._try_repeat(sketch)
        needs_work = not reason
        if needs_work:
            reason = self._iterate()
            iteration.complete_dirichlet_rows()
            iteration.x.clear(empty)
            iteration.x.publish()
        if reason > 0:
            self._note_end(ksp, reason)
        if reason == NAN_OR_INF and self._preconditioner.has_failed():
            reason = PC_FAILED
        self._operator.collectives.sum()  # raises here if a monitor failed in the last iteration
        lost = self._upkeep.note_solve(iteration.progress) if self._upkeep else 0.0  # iterations
        if self._keeper and self._preconditioner.rebuilt and not was_kept and reason > 0 and iteration.count:
            self._keeper.fresh_contraction = self._meter.contraction()
        if reason > 0 and self._has_space and needs_work:
            self._learn(sketch, lost)
        self._estimate_spectrum()
        if (
            reason > 0
            and self._multigrid is not None
            and self._update is not None
            and self._settings.adaptive
        ):
            if self._multigrid.offer_modes(self._space.size, self._space.slowest_modes):
                self._space.forget_preconditioner()
        if reason == Reason.DIVERGED_INDEFINITE_MAT:
            reason = stopping.at_negative_curvature() or reason
        if reason > 0:
            self.advice = None
        ksp.setConvergedReason(reason)
        return self._report(number, reason)

    def _note_end(self, ksp: PETSc.KSP, reason: int) -> None:
        seen, convergence = self._stopping.latest, self._stopping.convergence
        ksp.setResidualNorm(self._stopping.norm)
        if reason == Reason.CONVERGED_ITS or not convergence.has_norm:
            return
        if convergence.uses_true_norm or self._iteration.is_private or seen.is_fresh:
            self._true_norms = seen.true
        if convergence.is_guarded:  # rounding can flatter ‖r‖
            doubt = EPSILON * seen.sizes.terms - convergence.target / 10
            if seen.true.plain + max(doubt, 0) > convergence.target:
                self._notes.append(AT_FLOOR)

    def _try_repeat(self, sketch: Array) -> int:
        last = self._space.last_solve
        if last is None:  # a loaded space does not know its last system
            return self._stopping.at_repeat(None)
        factor = solution_factor(sketch, self._scaling.signature, last, self._operator.collectives)
        return 0 if factor is None else self._stopping.at_repeat(last, factor)

    def _learn(self, sketch: Array | None, lost: float) -> None:
        update, stopping, increment = self._update, self._stopping, self._iteration.x.increment
        (energy,) = self._operator.collectives.sum(np.vdot(increment, self._iteration.first_residual).real)
        was_hindered = self._iteration.was_hindered or self._meter.was_slower_than_cg(lost)
        if self._settings.adaptive and not self.hindrance:
            self._meter.note_payoff(update.vectors_used if update else 0, energy, lost)
        found = None
        if update is not None and was_hindered:
            found = self.hindrance = probed_hindrance(self._operator, self._preconditioner)
        if update is not None and not (update.is_abandoned or found) and self._settings.recycles:
            three_stage.update_space(update)
            self._payoff.note_mix(update.mix)
        last = None
        if sketch is not None:
            last = LastSolve(
                increment,
                energy,
                sketch,
                self._scaling.signature,
                stopping.convergence.tolerance,
                self._true_norms,
            )
        self._space.note_solve(self._operator.version, last, dict(vars(self._payoff)), found)
        if found:
            self._notes.append(f"recycling pauses: {found}")

    def _estimate_spectrum(self) -> None:
        space, is_augmented = self._space, self._update is not None and self._update.vectors_used > 0
        self._deflated = self._eigenvalues = self._iteration.lanczos.extremes()
        if self._deflated is None or not self._has_space:
            return
        least, greatest = self._deflated
        if not is_augmented:
            space.note_least_eigenvalue(least)
            return
        # The space holds what the iteration no longer sees. Where it has YᴴMY, that gives Ritz values too.
        slowest = np.linalg.eigvalsh(space.pc_gram).max(initial=0)
        self._eigenvalues = min(least, 1 / slowest if slowest > 0 else space.least_eigenvalue), greatest

    def _report(self, number: int, reason: int) -> SolveReport:
        operator, stopping, update = self._operator, self._stopping, self._update
        waiting = sum(
            len(track.state["is_direct"]) + 1 for track in self._space.sequences.waiting if track.state
        )
        return SolveReport(
            number=number,
            reason=int(reason),
            iterations=self._iteration.count,
            reduced_iterations=update.reduced.iterations if update and update.reduced else 0,
            matvecs=operator.products,
            pc_applications=self._preconditioner.applications,
            pc_rebuilt=self._preconditioner.rebuilt,
            initial_residual=stopping.initial_norm,
            stage1_residual=stopping.stage1_norm,
            stage2_residual=stopping.stage2_norm,
            final_residual=stopping.norm,
            true_residual=self._true_norms.plain if self._true_norms else None,
            vectors_used=update.vectors_used if update else 0,
            space_size=self._space.size,
            truncations=self._space.truncations,
            peak_vectors=operator.work_vectors + COPIES + waiting + (update.peak_vectors if update else 0),
            collectives=operator.collectives.count,
            collective_bytes=operator.collectives.bytes,
            notes=(*self._iteration.notes, *self._notes),
            eigenvalues=self._eigenvalues,
            deflated_eigenvalues=self._deflated,
        )
