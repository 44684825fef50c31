"""One solve: take the route that the controller plans, update the space, report."""

from __future__ import annotations

import time
from contextlib import ExitStack

import numpy as np

from ..backend.arrays import EPSILON, Array, dot
from ..backend.events import Stopwatch
from ..backend.log import Kind
from ..backend.owned import owned
from ..policy.budget import MB
from ..policy.controller import Plan, Route
from ..policy.ledger import APPLICATIONS, PRODUCTS, REST, SET_UP, TRUNCATION, Spent
from ..policy.payoff import Payoff
from ..preconditioner.interface import Outcome
from ..report import SolveReport
from ..settings import PREFIX, Settings
from ..solver import three_stage
from ..solver.augmentation import Augmentation
from ..solver.cg import ITERATION_LIMIT, NAN_OR_INF, NEGATIVE_CURVATURE, PC_FAILED, Reason
from ..solver.convergence import Convergence
from ..solver.fallback import Fallback
from ..solver.gcr import SLOWEST_MODE, RecycledGCR
from ..solver.iterate import Iterate
from ..solver.recovery import Recovery
from ..solver.scaling import Scaling
from ..solver.stopping import Stopping
from ..solver.values import Norms, Point
from ..space.block import SCALAR
from ..space.recycled import LastSolve, RecycledSpace
from . import causes
from .gcr_update import keep_after_gcr
from .metering import SolveMeter
from .output_metric import OUTPUT_MATRIX
from .repeats import sketch_of, solution_factor
from .update import SpaceUpdate

AT_FLOOR = "the true residual cannot reach the tolerance, and is at the rounding floor"
COPIES = 6  # of b, the guess, the first residual, two solutions, and the diagonal


class Solve:
    """`cleanup` ends what it holds. If `is_nested`, an enclosing solver has the use of the space."""

    def __init__(
        self,
        x: Iterate,
        scaling: Scaling,
        space: RecycledSpace,
        is_nested: bool,
        settings: Settings,
        cleanup: ExitStack,
    ) -> None:
        cleanup.callback(vars(self).clear)  # the forecast closes a cycle, which would hold the vectors
        self._x, self._scaling, self._space, self._settings = x, scaling, space, settings
        self._operator, self._pc, context = x.operator, x.preconditioner, x.preconditioner.context
        self._ksp, self._log, self._controller = context.ksp, context.log, self._pc.reusable.controller
        self._start = time.perf_counter() - self._log.set_up_seconds
        self._test, self._payoff = Convergence(context.ksp, x.operator), Payoff.restored(space.payoff)
        self._has_fallback = settings.fallback == "auto" and not self._test.accepts_negative_curvature
        self._plan = self._planned(is_nested, self._pc.state.is_exact and settings.adaptive)
        self._informs_space = self._plan.route in (Route.RECYCLED, Route.PLAIN) and not is_nested
        self._may_recycle = settings.adaptive and not is_nested
        self._vectors_used = self._gcr_vectors = 0
        self._update: SpaceUpdate | None = None
        if self._plan.route is Route.RECYCLED:
            output = None
            if settings.output_matrix is not None:
                output = cleanup.enter_context(owned(self._ksp.query(OUTPUT_MATRIX)))
            self._update = SpaceUpdate(space, x.operator, settings, output, lambda: self._meter.forecast())
        # Slow modes may have moved out of the space: test_a_stiff_zone_leaves_…
        x.course.known_slowest = abs(space.least_eigenvalue)
        self._stopping, self._cg = Stopping(self._test, x, scaling), Augmentation(x, self._test, self._update)
        self._meter = SolveMeter(space, self._payoff, x, self._stopping)
        self._truncation, self.gmres_vectors = Stopwatch(), 0
        self._true_norms: Norms | None = None

    def _planned(self, is_nested: bool, is_exact: bool) -> Plan:
        obstacle = causes.obstacle_to_cg(self._x) if self._has_fallback and not is_exact else None
        plan = self._controller.plan_solve(self._payoff, is_exact, self._has_fallback, obstacle)
        self._is_resting = False
        if plan.route in (Route.DIRECT, Route.FALLBACK):
            return plan
        if is_nested:
            cause = "an enclosing solver is using the space"
            self._log.note(f"plain CG: {cause}")
        elif cause := self._payoff.hindrance or causes.obstacle_to_space(self._x, self._test) or "":
            self._log.warn(f"plain CG: {cause}", f"plain CG, since {cause}")
        elif cause := plan.cause * self._settings.adaptive:
            self._log.note(f"plain CG: {cause}")
            self._is_resting = True
        return Plan(route=Route.PLAIN if cause else Route.RECYCLED, cause=cause)

    def run(self, number: int) -> tuple[SolveReport, Spent]:
        x, pc, sketch, is_new = self._x, self._pc, None, False
        if not (reason := self._before_iterating()):
            if self._informs_space and self._settings.recycles:
                sketch = sketch_of(x.first_residual, self._operator.collectives)
                reason = self._try_repeat(sketch)
            is_new, reason = not reason, reason or self._iterate()
            x.finish()
        if reason > 0:
            self._note_end(reason)
        if reason == NAN_OR_INF and pc.has_failed():
            reason = PC_FAILED
        self._meter.note_end()
        increment = x.increment if reason > 0 and self._informs_space and is_new else None
        # This sum also raises if a monitor failed in the last iteration.
        (energy,) = self._operator.collectives.sum(
            0 if increment is None else dot(increment, x.first_residual).real
        )
        contraction = self._meter.contraction() if reason > 0 and x.course.iterations else None
        outcome = Outcome(
            x.progress, pc.applications, contraction, self._operator.flops, self._meter.iteration_cost
        )
        lost = pc.reusable.end(pc.context, outcome)
        if increment is not None:
            self._learn(increment, energy, sketch, lost)
        if reason == Reason.DIVERGED_INDEFINITE_MAT and self._test.accepts_negative_curvature:
            reason = NEGATIVE_CURVATURE  # which claims nothing of x
        self._ksp.setConvergedReason(reason)
        spent = self._spent(time.perf_counter() - self._start)
        return self._report(number, reason, sum(spent.seconds.values())), spent

    def _before_iterating(self) -> int:
        """Check the guess, and solve the rows that stand alone."""
        x, reason = self._x, self._stopping.ask(Point.GUESS).reason
        may_recover = self._has_fallback or self._operator.dirichlet_rows is not None
        if reason == Reason.DIVERGED_DTOL and may_recover and self._test.is_default:
            reason = 0  # the fallback always tries, and kept columns act only until their rows are solved
        if x.unmatched > self._test.target:
            self._log.note("b has a part in the null space, which was left out")
        if reason:
            return reason
        if (loaded := x.first_loaded_empty_row()) is not None:
            self._log.warn(f"row {loaded} is empty, but has a load")
            return int(Reason.DIVERGED_BREAKDOWN)
        if self._update is not None:
            x.solve_penalty_rows(self._scaling.fixed_values(x.first_residual))
        x.solve_dirichlet_rows()
        return 0

    def _try_repeat(self, sketch: Array) -> int:
        """If b is a multiple of the last one, try that answer: a truncation need not keep it."""
        last, stopping = self._space.last_solve, self._stopping
        factor = last and solution_factor(sketch, self._scaling.signature, last, self._operator.collectives)
        stopping.may_be_repeat = last is None or factor is not None  # a loaded space knows no last system
        if not last or factor is None or not self._test.has_norm or self._test.min_iterations:
            return 0
        self._x.move_to(self._x.values + factor * last.increment)
        if (reason := stopping.ask(Point.REPEAT, last=last).reason) > 0:
            stopping.stage1_norm = stopping.stage2_norm = stopping.norm
            return reason
        stopping.back_to_guess()
        return 0

    def _iterate(self) -> int:
        """A route that fails hands on to the next: a fresh factor, then CG, then the fallback."""
        x, stopping, plan = self._x, self._stopping, self._plan
        if plan.route is Route.DIRECT and not stopping.limit:
            if (reason := self._solve_directly()) not in (0, NAN_OR_INF):
                return reason
            if not stopping.norm < stopping.initial_norm:
                x.abandon("a solve with a fresh factor")
                stopping.back_to_guess()
            if self._has_fallback and (cause := causes.obstacle_to_cg(x)):
                return self._fall_back(cause, None)
        if plan.route is Route.FALLBACK:
            return self._fall_back(plan.cause, None)
        recovery = Recovery(self._cg, stopping, self._has_fallback, self._meter.most_with_space)
        reason = three_stage.solve(self._cg, stopping, recovery)
        if reason > 0:
            self._controller.note_success_of_cg()
        cause = causes.cause_of_failure(reason, self._operator)
        if self._has_fallback and reason == ITERATION_LIMIT:
            self._diagnose("CG", reason, cause)
        elif self._has_fallback and cause is not None:
            self._note_failure_of_cg(cause)
            x.abandon("CG")
            reached = x.values.copy()
            self._cg.leave_space()
            stopping.back_to_guess()
            return self._fall_back(cause, reached)
        elif cause not in (None, causes.STALLED) and not self._test.accepts_negative_curvature:
            option = f"-{self._ksp.getOptionsPrefix() or ''}{PREFIX}fallback auto"
            self._log.add(Kind.FAILURE, f"CG failed, since {cause}; {option} would solve such systems")
        return reason

    def _note_failure_of_cg(self, cause: str) -> None:
        operator, last_two = self._operator, (self._cg.cg.direction.array, self._x.work.z.array)
        negative = next(
            (each.copy() for each in last_two if causes.has_negative_curvature(operator, each)), None
        )
        self._controller.note_failure_of_cg(cause, negative)

    def _solve_directly(self) -> int:
        """x <- x + M⁻¹r, for an M that is A itself."""
        x = self._x
        step = x.work.precondition().array
        x.note_first_application()
        x.course.count_step()
        self._cg.lanczos.add_step(1.0, 0.0)
        x.move_to(x.values + step)
        return self._stopping.ask(Point.FACTOR, x.work.z_norm).reason

    def _fall_back(self, cause: str, reached: Array | None) -> int:
        x, self._informs_space = self._x, False
        if not x.course.has_penalty_rows:
            x.solve_penalty_rows(self._scaling.fixed_values(x.first_residual))
        is_in_reach = min(x.course.slowest, x.course.known_slowest) > SLOWEST_MODE
        if self._may_recycle and is_in_reach and self._operator.scales is not None:
            if reason := self._solve_by_gcr(cause, self._operator.scales):
                return reason
        fallback = Fallback(x, self._stopping, self._settings.restart)
        is_skew = not self._operator.is_matrix_free and self._operator.symmetry
        reason = fallback.solve(cause != causes.UNSYMMETRIC and not is_skew, reached)
        self.gmres_vectors = fallback.vectors
        self._log.note(f"{fallback.method or 'no fallback'}: {cause}")
        if reason in (ITERATION_LIMIT, Reason.DIVERGED_BREAKDOWN):
            self._diagnose(fallback.method or "CG", reason, cause)
        return reason

    def _solve_by_gcr(self, cause: str, scales: Array) -> int:
        """0 if MINRES or GMRES must go on. They begin at its x if that is much better than the guess."""
        x, space, gcr = self._x, self._space, RecycledGCR(self._x, self._stopping, self._space, scales)
        self._vectors_used, reason = space.size, gcr.solve()
        self._gcr_vectors = 2 * len(gcr.transform)
        if reason in (0, NAN_OR_INF):
            x.abandon("GCR")
            x.move_to(x.values.copy())
            self._stopping.measure()
            if not self._operator.norm(x.work.r.array) < self._operator.norm(x.first_residual) / 10:
                self._stopping.back_to_guess()
            return 0
        self._log.note(f"GCR: {cause}")
        if reason > 0:
            with self._truncation:
                keep_after_gcr(space, gcr, x, self._settings.keep)
            space.note_solve(self._operator.version, None, {})
        elif reason == ITERATION_LIMIT:
            if not self._operator.norm(x.true_residual()) <= self._operator.norm(x.first_residual):
                self._stopping.back_to_guess()  # as on a singular matrix, where x can blow up
            self._diagnose("GCR", reason, cause)
        return reason

    def _diagnose(self, method: str, reason: int, cause: str | None) -> None:
        self._log.add(Kind.FAILURE, causes.diagnosis(self._x, self._stopping.values(), method, reason, cause))

    def _note_end(self, reason: int) -> None:
        values, test = self._stopping.latest, self._test
        self._ksp.setResidualNorm(self._stopping.norm)
        if reason == Reason.CONVERGED_ITS or not test.has_norm:
            return
        if test.uses_true_norm or self._x.course.has_own_residual or values.point.has_true_residual:
            self._true_norms = values.true
        if test.is_guarded:  # rounding can flatter ‖r‖
            doubt = EPSILON * values.sizes.terms - test.target / 10
            if values.true.plain + max(doubt, 0) > test.target:
                self._log.note(AT_FLOOR)

    def _learn(self, increment: Array, energy: float, sketch: Array | None, lost: float) -> None:
        x, update, payoff = self._x, self._update, self._payoff
        was_hindered = self._cg.was_hindered or self._meter.was_slower_than_cg(lost)
        if self._settings.adaptive and (update is not None or self._is_resting):
            self._meter.note_payoff(update.vectors_used if update else 0, energy, lost)
        if update is None:
            payoff.note_paused()
        elif was_hindered and (cause := causes.hindrance(x)):
            payoff.note_hindrance(cause)
            self._log.warn(f"recycling pauses: {cause}", f"plain CG, since {cause}")
        elif not update.is_abandoned and self._settings.recycles:
            with self._truncation:
                three_stage.update_space(update)
            payoff.note_mix(update.mix)
        last, signature = None, self._scaling.signature
        if sketch is not None:
            last = LastSolve(increment, energy, sketch, signature, self._test.tolerance, self._true_norms)
        self._space.note_solve(self._operator.version, last, dict(vars(payoff)))

    @property
    def _peak_vectors(self) -> int:
        waiting = sum(len(state["is_direct"]) + 1 for state in self._space.waiting.values())
        in_space = waiting + max(self._gcr_vectors, self._update.peak_vectors if self._update else 0)
        return self._operator.work_vectors + COPIES + in_space + self.gmres_vectors

    def _spent(self, seconds: float) -> Spent:
        operator, log = self._operator, self._log
        parts = log.set_up_seconds, self._pc.watch.seconds, operator.watch.seconds, self._truncation.seconds
        lost = {each: operator.collectives.later(spent) for each, (_, spent) in log.abandoned.items()}
        *times, pc_bytes = operator.collectives.sum(*parts, max(0.0, seconds - sum(parts)), log.pc_bytes)
        names, ranks = (SET_UP, APPLICATIONS, PRODUCTS, TRUNCATION, REST), operator.collectives.comm.size
        sizes = {"vectors and the space": self._peak_vectors * SCALAR * operator.matrix.getSize()[0] / MB}
        return Spent(
            {name: each / ranks for name, each in zip(names, times)},
            sizes | ({"preconditioner": pc_bytes / MB} if pc_bytes else {}),
            {each: (log.abandoned[each][0], spent()[0] / ranks) for each, spent in lost.items()},
        )

    def _eigenvalues(self, deflated: tuple[float, float] | None) -> tuple[float, float] | None:
        space = self._space
        if deflated is None or not self._informs_space:
            return deflated
        if self._update is None or not self._update.vectors_used:
            space.note_least_eigenvalue(deflated[0])
            return deflated
        # The space holds what the iteration no longer sees. Where it has YᴴMY, that gives Ritz values too.
        slowest = np.linalg.eigvalsh(space.pc_gram).max(initial=0)
        return min(deflated[0], 1 / slowest if slowest > 0 else space.least_eigenvalue), deflated[1]

    def _report(self, number: int, reason: int, seconds: float) -> SolveReport:
        operator, stopping, update, log = self._operator, self._stopping, self._update, self._log
        deflated = self._cg.lanczos.extremes()
        return SolveReport(
            number=number,
            reason=int(reason),
            iterations=self._x.course.iterations,
            reduced_iterations=update.reduced.iterations if update and update.reduced else 0,
            matvecs=operator.products + log.products,
            pc_applications=self._pc.applications,
            pc_rebuilt=bool(log.set_up_seconds or log.of(Kind.BUILT)),
            initial_residual=stopping.initial_norm,
            stage1_residual=stopping.stage1_norm,
            stage2_residual=stopping.stage2_norm,
            final_residual=stopping.norm,
            true_residual=self._true_norms.plain if self._true_norms else None,
            vectors_used=self._vectors_used or (update.vectors_used if update else 0),
            space_size=self._space.size,
            truncations=self._space.truncations,
            peak_vectors=self._peak_vectors,
            collectives=operator.collectives.count,
            collective_bytes=operator.collectives.bytes,
            notes=tuple(log.of(Kind.NOTE)),
            eigenvalues=self._eigenvalues(deflated),
            deflated_eigenvalues=deflated,
            method="".join(log.of(Kind.METHOD)),
            rebuilt=tuple(log.of(Kind.BUILT)),
            seconds=seconds,
        )
