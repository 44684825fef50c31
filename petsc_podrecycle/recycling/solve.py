"""One solve: take its route, update the space, report."""

from __future__ import annotations

import time
from contextlib import ExitStack

import numpy as np

from ..backend.arrays import EPSILON, Array
from ..backend.events import Stopwatch
from ..backend.owned import owned
from ..policy.budget import MB
from ..policy.payoff import Payoff
from ..preconditioner.interface import CHOICE, Outcome
from ..report import SolveReport
from ..settings import PREFIX, Settings
from ..solver import three_stage
from ..solver.cg import NAN_OR_INF, PC_FAILED, Reason
from ..solver.fallback import Fallback
from ..solver.iteration import Iteration
from ..solver.observation import Norms
from ..solver.recovery import Recovery
from ..solver.stopping import ITERATION_LIMIT, StoppingRule
from ..space.block import SCALAR
from ..space.recycled import LastSolve, RecycledSpace
from .fallback_policy import SINGULAR, STALLED, UNSYMMETRIC, cause_of_failure
from .ledger import APPLICATIONS, PRODUCTS, REST, SET_UP, TRUNCATION, Spent
from .metering import SolveMeter
from .output_metric import OUTPUT_MATRIX
from .repeats import sketch_of, solution_factor
from .route import Parts, Route, choose_route, reason_to_pause
from .update import SpaceUpdate

AT_FLOOR = "the true residual cannot reach the tolerance, and is at the rounding floor"
COPIES = 6  # of b, the guess, the first residual, two solutions, and the diagonal


class Solve:
    """`cleanup` ends what it holds. `space` is for the report alone if `parts` has none."""

    def __init__(self, parts: Parts, space: RecycledSpace, settings: Settings, cleanup: ExitStack) -> None:
        cleanup.callback(vars(self).clear)  # the forecast closes a cycle, which would hold the vectors
        x, self._operator, self._scaling, self._preconditioner, convergence, _, self._fallback = parts
        self._ksp, self._space, self._settings = self._preconditioner.context.ksp, space, settings
        if self._preconditioner.state.is_new_method and parts.space:
            space.forget_preconditioner()
        self._payoff, self._prefix = Payoff(**space.payoff), self._ksp.getOptionsPrefix() or ""
        self._route, self._cause = choose_route(parts, settings.adaptive)
        is_plain = self._route in (Route.RESTING, Route.PAUSED, Route.NESTED)
        self._notes = [f"plain CG: {self._cause}"] * is_plain
        self.warnings = [f"plain CG, since {self._cause}"] * (self._route is Route.PAUSED)  # also in a note
        self.advice: str | None = None  # after a failure: its cause, and an option that would help
        self.gmres_vectors = 0
        self._true_norms: Norms | None = None
        self._truncation = Stopwatch()
        self._update: SpaceUpdate | None = None
        if self._route is Route.RECYCLED:
            output_matrix = None
            if settings.output_matrix is not None:
                output_matrix = cleanup.enter_context(owned(self._ksp.query(OUTPUT_MATRIX)))
            self._update = SpaceUpdate(
                space, self._operator, settings, output_matrix, lambda: self._meter.forecast()
            )
        self._iteration = iteration = Iteration(
            x, self._operator, self._preconditioner, settings, self._update
        )
        # Slow modes may have moved out of the space: test_a_stiff_zone_leaves_…
        iteration.known_slowest = abs(space.least_eigenvalue)
        self._stopping = StoppingRule(convergence, iteration, self._scaling, settings)
        self._recovery = Recovery(iteration, self._stopping, self._fallback is not None)
        self._meter = SolveMeter(space, self._payoff, iteration, self._stopping)

    def _iterate(self) -> int:
        """A route that fails hands on to the next: a fresh factor, then CG, then the fallback."""
        iteration, stopping, policy, reached = self._iteration, self._stopping, self._fallback, None
        if self._route is Route.DIRECT and not stopping.at_limit():
            reason = stopping.after_jump(iteration.solve_directly())
            if reason and reason != NAN_OR_INF:
                return reason
            if not stopping.norm < stopping.initial_norm:
                stopping.back_to_guess()
            if policy and (cause := policy.foreseen(self._operator, self._preconditioner)):
                self._route, self._cause = Route.FALLBACK, cause
        if self._route is not Route.FALLBACK:
            self._recovery.most_with_space = self._meter.most_with_space
            reason = three_stage.solve(iteration, stopping, self._recovery)
            cause = cause_of_failure(reason, self._operator) if reason < 0 else None
            if reason == ITERATION_LIMIT and policy:
                self.advice = self._diagnosis("CG", reason, cause)
            elif not policy and cause not in (None, STALLED):
                self.advice = (
                    f"CG failed, since {cause}; -{self._prefix}{PREFIX}fallback auto would solve such systems"
                )
            if not policy or cause is None or reason == ITERATION_LIMIT:
                if policy and reason > 0:
                    policy.note_success()
                return reason
            policy.note_failure(cause, iteration.cg.last_directions, self._operator)
            self._route, self._cause, reached = Route.FALLBACK, cause, iteration.x.values.copy()
            iteration.leave_space()
            stopping.back_to_guess()
        if not iteration.has_fixed_rows:
            iteration.fix_rows(self._scaling.fixed_values(iteration.first_residual))
        fallback = Fallback(iteration, stopping, self._recovery, self._settings.restart)
        is_skew = not self._operator.is_matrix_free and self._operator.symmetry
        reason = fallback.solve(self._cause != UNSYMMETRIC and not is_skew, reached)
        self.gmres_vectors = fallback.vectors
        self._notes.append(f"{fallback.method or 'no fallback'}: {self._cause}")
        if reason in (ITERATION_LIMIT, Reason.DIVERGED_BREAKDOWN):
            self.advice = self._diagnosis(fallback.method or "CG", reason, self._cause)
        return reason

    def _diagnosis(self, method: str, reason: int, cause: str | None) -> str:
        cause = SINGULAR if self._stopping.finds_null_vector() else cause
        iteration, norm = self._iteration, self._operator.norm
        left, is_limit = (
            norm(iteration.true_residual()) / (norm(iteration.x.rhs) or 1),
            reason == ITERATION_LIMIT,
        )
        parts = [f"{method} {'ended' if is_limit else 'stalled'} after {iteration.count} iterations"]
        parts[0] += f" with a relative residual of {left:.1e}"
        if cause not in (None, STALLED):
            parts.append(str(cause))
        state = self._preconditioner.state
        if state.no_factor:
            parts.append(f"no factor: {state.no_factor}")
        if is_singular := cause == SINGULAR or state.found_singular:
            parts.append("check the supports and constraints, or attach the null space with MatSetNullSpace")
        if is_limit:
            parts.append(f"raise -{self._prefix}ksp_max_it")
        elif not is_singular:
            parts.append(f"loosen -{self._prefix}ksp_rtol" + ", or allow a factor" * bool(state.no_factor))
        return "; ".join(parts)

    def run(self, number: int) -> tuple[SolveReport, Spent]:
        start = time.perf_counter() - self._preconditioner.state.set_up_seconds
        iteration, stopping, pc = self._iteration, self._stopping, self._preconditioner
        reason, sketch, empty = stopping.at_guess(), None, self._operator.empty_rows
        may_recover = self._fallback or self._operator.dirichlet_rows is not None
        if reason == Reason.DIVERGED_DTOL and may_recover and stopping.convergence.is_default:
            reason = 0  # the fallback always tries, and kept columns act only until their rows are solved
        if not reason and (loaded := iteration.x.first_loaded(empty)) is not None:
            reason = Reason.DIVERGED_BREAKDOWN
            self._warn(f"row {loaded} is empty, but has a load")
        if iteration.x.unmatched > stopping.convergence.target:
            self._notes.append("b has a part in the null space, which was left out")
        if not reason and self._update is not None:
            iteration.fix_rows(self._scaling.fixed_values(iteration.first_residual))
        if not reason:
            iteration.solve_dirichlet_rows()
        if not reason and self._route.informs_space and self._settings.recycles:
            sketch = sketch_of(iteration.first_residual, self._operator.collectives)
            reason = self._try_repeat(sketch)
        needs_work = not reason
        if needs_work:
            reason = self._iterate()
            iteration.complete_dirichlet_rows()
            iteration.x.clear(empty)
            iteration.x.publish()
        if reason > 0:
            self._note_end(reason)
        if reason == NAN_OR_INF and self._preconditioner.has_failed():
            reason = PC_FAILED
        self._operator.collectives.sum()  # raises here if a monitor failed in the last iteration
        contraction = self._meter.contraction() if reason > 0 and iteration.count else None
        outcome = Outcome(
            iteration.progress, pc.applications, contraction, self._operator.flops, self._meter.iteration_cost
        )
        lost = pc.reusable.end(pc.context, outcome)
        if reason > 0 and self._route.informs_space and needs_work:
            self._learn(sketch, lost)
        self._estimate_spectrum()
        if reason == Reason.DIVERGED_INDEFINITE_MAT:
            reason = stopping.at_negative_curvature() or reason
        if reason > 0:
            self.advice = None
        self._ksp.setConvergedReason(reason)
        spent = self._spent(time.perf_counter() - start)
        return self._report(number, reason, sum(spent.seconds.values())), spent

    @property
    def _peak_vectors(self) -> int:
        tracks, update = self._space.sequences.waiting, self._update
        waiting = sum(len(track.state["is_direct"]) + 1 for track in tracks if track.state)
        in_space = waiting + (update.peak_vectors if update else 0)
        return self._operator.work_vectors + COPIES + in_space + self.gmres_vectors

    def _spent(self, seconds: float) -> Spent:
        operator, state = self._operator, self._preconditioner.state
        parts = [
            state.set_up_seconds,
            self._preconditioner.watch.seconds,
            operator.watch.seconds,
            self._truncation.seconds,
        ]
        *times, pc_bytes = operator.collectives.sum(
            *parts, max(0.0, seconds - sum(parts)), state.own_bytes + state.factor_bytes
        )
        names, ranks = (SET_UP, APPLICATIONS, PRODUCTS, TRUNCATION, REST), operator.collectives.comm.size
        sizes = {"vectors and the space": self._peak_vectors * SCALAR * operator.matrix.getSize()[0] / MB}
        return Spent(
            {name: each / ranks for name, each in zip(names, times)},
            sizes | ({"preconditioner": pc_bytes / MB} if pc_bytes else {}),
        )

    def _warn(self, note: str) -> None:
        self._notes.append(note)
        self.warnings.append(note)

    def _note_end(self, reason: int) -> None:
        seen, convergence = self._stopping.latest, self._stopping.convergence
        self._ksp.setResidualNorm(self._stopping.norm)
        if reason == Reason.CONVERGED_ITS or not convergence.has_norm:
            return
        if convergence.uses_true_norm or self._iteration.is_private or seen.is_fresh:
            self._true_norms = seen.true
        if convergence.is_guarded:  # rounding can flatter ‖r‖
            doubt = EPSILON * seen.sizes.terms - convergence.target / 10
            if seen.true.plain + max(doubt, 0) > convergence.target:
                self._notes.append(AT_FLOOR)

    def _try_repeat(self, sketch: Array) -> int:
        """If b is a multiple of the last one, try that answer: a truncation need not keep it."""
        last, stopping = self._space.last_solve, self._stopping
        factor = last and solution_factor(sketch, self._scaling.signature, last, self._operator.collectives)
        stopping.may_be_repeat = last is None or factor is not None  # a loaded space knows no last system
        if (
            not last
            or factor is None
            or not stopping.convergence.has_norm
            or stopping.convergence.min_iterations
        ):
            return 0
        self._iteration.jump(factor * last.increment)
        if not (reason := stopping.at_repeat(last)):
            stopping.back_to_guess()
        return reason

    def _learn(self, sketch: Array | None, lost: float) -> None:
        update, stopping, increment = self._update, self._stopping, self._iteration.x.increment
        (energy,) = self._operator.collectives.sum(np.vdot(increment, self._iteration.first_residual).real)
        was_hindered = self._iteration.was_hindered or self._meter.was_slower_than_cg(lost)
        if self._settings.adaptive and self._route is not Route.PAUSED:
            self._meter.note_payoff(update.vectors_used if update else 0, energy, lost)
        found = None
        if update is not None and was_hindered:
            found = reason_to_pause(self._operator, self._preconditioner)
        if update is not None and not (update.is_abandoned or found) and self._settings.recycles:
            with self._truncation:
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
            self.warnings.append(f"plain CG, since {found}")

    def _estimate_spectrum(self) -> None:
        space, is_augmented = self._space, self._update is not None and self._update.vectors_used > 0
        self._deflated = self._eigenvalues = self._iteration.lanczos.extremes()
        if self._deflated is None or not self._route.informs_space:
            return
        least, greatest = self._deflated
        if not is_augmented:
            space.note_least_eigenvalue(least)
            return
        # The space holds what the iteration no longer sees. Where it has YᴴMY, that gives Ritz values too.
        slowest = np.linalg.eigvalsh(space.pc_gram).max(initial=0)
        self._eigenvalues = min(least, 1 / slowest if slowest > 0 else space.least_eigenvalue), greatest

    def _report(self, number: int, reason: int, seconds: float) -> SolveReport:
        operator, stopping, update = self._operator, self._stopping, self._update
        state = self._preconditioner.state
        return SolveReport(
            number=number,
            reason=int(reason),
            iterations=self._iteration.count,
            reduced_iterations=update.reduced.iterations if update and update.reduced else 0,
            matvecs=operator.products,
            pc_applications=self._preconditioner.applications,
            pc_rebuilt=state.was_rebuilt,
            initial_residual=stopping.initial_norm,
            stage1_residual=stopping.stage1_norm,
            stage2_residual=stopping.stage2_norm,
            final_residual=stopping.norm,
            true_residual=self._true_norms.plain if self._true_norms else None,
            vectors_used=update.vectors_used if update else 0,
            space_size=self._space.size,
            truncations=self._space.truncations,
            peak_vectors=self._peak_vectors,
            collectives=operator.collectives.count,
            collective_bytes=operator.collectives.bytes,
            notes=(*self._iteration.notes, *self._notes),
            eigenvalues=self._eigenvalues,
            deflated_eigenvalues=self._deflated,
            method=state.method,
            rebuilt=tuple(what for what, _ in state.decisions if not what.startswith(CHOICE)),
            seconds=seconds,
        )
