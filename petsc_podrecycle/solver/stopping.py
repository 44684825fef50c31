"""The stopping rule, which docs/convergence.md states: observe, judge, and act on the verdict.

The methods are collective. Each returns a converged reason, or 0 to go on.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ..backend.arrays import EPSILON, Array
from ..settings import Settings
from ..space.recycled import LastSolve
from .cg import NAN_OR_INF, Breakdown, Reason
from .convergence import Convergence
from .criteria import ATTEMPTS, ERROR_ESTIMATE, SLOW_MODES, Verdict, far_below, judge, passes_test_of_cg
from .gate import FLOOR, gate
from .iteration import Iteration
from .observation import Observation
from .scaling import Scaling

ITERATION_LIMIT = -3  # petsc4py's name for it depends on the version
LATE = 0.1  # share of max_it from which the best iterate is kept, so that a usual solve copies none


class StoppingRule:
    """Observes the solve at each point where it could end. `latest` is what it saw last."""

    def __init__(
        self, convergence: Convergence, iteration: Iteration, scaling: Scaling, settings: Settings
    ) -> None:
        self.convergence, self._iteration, self._scaling = convergence, iteration, scaling
        self._settings = settings
        self.may_be_repeat, self._rounding = False, 0.0
        self._best: tuple[Array, Array] | None = None  # x and r of the best late step
        self._least_norms = math.inf, math.inf
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = math.nan

    @property
    def stage2_tolerance(self) -> float:
        return self._settings.stage2_factor(self.convergence.tolerance) * self.convergence.tolerance

    @property
    def inner_tolerance(self) -> float:
        settings, convergence = self._settings, self.convergence
        if not settings.inner:
            return 0.0
        return settings.inner_factor(convergence.tolerance) * convergence.reduction_from(self.norm)

    def _observe(self, reason: int, **facts: Any) -> Observation:
        iteration = self._iteration
        self.latest = Observation(
            iteration,
            iteration.conditions,
            self.convergence,
            self._scaling,
            iteration.cg.residual.array,
            self.norm,
            reason,
            rounding=self._rounding,
            **facts,
        )
        return self.latest

    def _act(self, seen: Observation) -> int:
        verdict = judge(seen)
        if verdict is Verdict.BREAK_DOWN:  # `Recovery` then removes a cause, or gives up
            raise Breakdown(seen.reason if seen.reason < 0 else NAN_OR_INF)
        if verdict in (Verdict.GO_ON, Verdict.FAIL):
            return seen.reason if verdict is Verdict.FAIL else 0
        return (verdict is Verdict.END and gate(seen)) or self._restart(seen)

    def _restart(self, seen: Observation) -> int:
        """Go on from b − A x, each time with less that could be to blame."""
        if not math.isfinite(seen.true.plain):
            raise Breakdown(NAN_OR_INF)
        if seen.run.restarts > 2 * ATTEMPTS:
            return int(Reason.DIVERGED_BREAKDOWN)
        if seen.run.restarts >= ATTEMPTS and seen.run.is_augmented:
            self._iteration.leave_space("the true residual does not follow the recurrence")
        self._iteration.replace_residual(seen.true_residual)
        return 0

    def _look_at_rounding(self) -> None:
        if self.convergence.is_guarded:
            iteration = self._iteration
            (terms,) = iteration.operator.collectives.sum(self._scaling.terms(iteration.x.values))
            self._rounding = EPSILON * math.sqrt(terms)

    # Before the first step.

    def at_guess(self) -> int:
        iteration, convergence, norm = self._iteration, self.convergence, self._iteration.first_norm
        if math.isfinite(norm) and not convergence.uses_true_norm:
            norm = convergence.measure(iteration.cg)
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm = norm
        has_reference = iteration.x.guess is not None and math.isfinite(norm)
        convergence.aim((has_reference and convergence.measure_rhs(iteration)) or norm, norm)
        seen = self._observe(convergence.report(0, norm), is_fresh=True)
        try:
            return self._act(seen)
        except Breakdown as breakdown:  # there is nothing yet to go back to
            return breakdown.reason

    def at_repeat(self, last: LastSolve) -> int:
        """x is now the last answer, times the factor between the two systems."""
        iteration, convergence = self._iteration, self.convergence
        iteration.x.publish()
        self._look_at_rounding()
        self.norm = convergence.measure(iteration.cg)
        seen = self._observe(convergence.test_projection(self.norm), is_fresh=True, is_repeat=True)
        is_same = last.true_norms is not None and all(map(math.isclose, seen.true, last.true_norms))
        seen = self.latest = replace(seen, is_vouched=is_same and convergence.tolerance >= last.tolerance)
        if judge(seen) is Verdict.END and (reason := gate(seen)):
            self.stage1_norm = self.stage2_norm = self.norm
            return reason
        return 0

    def after_stage1(self) -> int:
        reason = self.after_stage2()
        self.stage1_norm = self.norm
        return reason

    def after_stage2(self) -> int:
        iteration, convergence = self._iteration, self.convergence
        iteration.aim_inner(self.inner_tolerance)
        self.stage2_norm = self.norm = convergence.measure(iteration.cg)
        share = 1.0 if self.may_be_repeat else far_below(convergence.tolerance)
        if convergence.min_iterations or not self.norm <= share * convergence.target:
            return 0
        iteration.x.publish()
        seen = self._observe(convergence.test_projection(self.norm), is_repeat=self.may_be_repeat)
        return self._act(seen)

    # In stage 3.

    def at_limit(self) -> int:
        return ITERATION_LIMIT if self._iteration.count >= self.convergence.max_iterations else 0

    def after_step(self) -> int:
        iteration, convergence, cg, before = self._iteration, self.convergence, self._iteration.cg, self.norm
        step = abs(cg.alpha) * cg.z_norm
        if iteration.count % 8 == 2:  # it costs a reduction, and changes little
            self._look_at_rounding()
        self.norm = convergence.measure(cg)
        contraction = min(1.0, self.norm / before) if before else 1.0
        iteration.x.publish()
        reason = convergence.report(iteration.count, self.norm)
        is_late = iteration.count > LATE * convergence.max_iterations
        if is_late and convergence.is_default and convergence.has_norm:
            self._keep_if_best()
        return self._act(self._observe(reason, contraction=contraction, step=step))

    def _keep_if_best(self) -> None:
        """By the KSP's norm until that meets the tolerance, then by ‖M⁻¹r‖, which the next step reuses."""
        x, cg, target = self._iteration.x, self._iteration.cg, self.convergence.target
        if self.norm <= target:
            cg.precondition()
        if (norms := (max(self.norm, target), cg.z_norm)) < self._least_norms:
            self._best, self._least_norms = (x.values.copy(), cg.residual.array.copy()), norms

    def out_of_iterations(self) -> int:
        """The norm need not fall steadily, so an iterate on the way may do where the last one does not."""
        iteration, convergence = self._iteration, self.convergence
        if self._best is None:
            return ITERATION_LIMIT
        last, norm = iteration.x.values.copy(), self.norm
        iteration.leave_space()
        iteration.move_to(self._best[0])
        iteration.cg.residual.assign(self._best[1])
        self.measure()
        seen = self._observe(convergence.test_projection(self.norm))
        may_end = passes_test_of_cg(seen, 1.0) if convergence.uses_true_norm else seen.reason > 0
        if may_end and (reason := gate(seen)):
            return reason
        iteration.move_to(last)
        self.norm = norm
        return ITERATION_LIMIT

    def at_breakdown(self) -> int:
        """CG cannot go on from here, but x may do."""
        iteration, convergence = self._iteration, self.convergence
        self.norm = convergence.measure(iteration.cg)
        if not math.isfinite(self.norm):
            return 0
        self._look_at_rounding()
        left, first = (
            self.latest.norms(each) for each in (iteration.cg.residual.array, iteration.first_residual)
        )
        is_solved = all(now <= EPSILON**2 * then for now, then in zip(left, first))
        reason = int(Reason.CONVERGED_ATOL) if is_solved else convergence.test_projection(self.norm)
        seen = self._observe(reason, contraction=1.0, step=0.0 if is_solved else math.inf)
        return gate(seen) if is_solved or judge(seen) is Verdict.END else 0

    def at_negative_curvature(self) -> int:
        return gate(self._observe(Reason.DIVERGED_INDEFINITE_MAT))

    # Where a factor or another method than CG has moved x, and r is b − A x.

    def after_jump(self, step: float, is_after: bool = False) -> int:
        """`step` is ‖M⁻¹r‖ before the move or, with `is_after`, after it."""
        iteration, convergence, before = self._iteration, self.convergence, self.norm
        self.norm = convergence.measure(iteration.cg)
        iteration.x.publish()
        reason = convergence.report(iteration.count, self.norm)
        contraction = min(1.0, self.norm / before) if before and not is_after else 1.0
        seen = self._observe(reason, is_fresh=True, contraction=contraction, step=step)
        if reason <= 0:
            return 0 if reason == Reason.DIVERGED_DTOL else reason  # ‖r‖ may grow as the error falls
        if convergence.is_default and (convergence.uses_true_norm or iteration.has_fallen_back):
            # An M for the symmetric part underrates the error: test_an_unsymmetric_strip_…
            depth = SLOW_MODES.depth if is_after and not self.at_limit() else None
            if not (ERROR_ESTIMATE.looks_accurate(seen, depth) or passes_test_of_cg(seen, depth or 1.0)):
                return 0
        elif convergence.is_default and not self.at_limit():
            # A factor that only just meets the tolerance is inexact, and a step is cheap: test_a_factor_of_…
            if self.norm > far_below(convergence.tolerance) * convergence.target:
                return 0
        return gate(seen)

    def at_stall(self, is_final: bool = True) -> int:
        """b − A x no longer falls. The gate decides whether that is rounding."""
        seen = self._observe(0, is_fresh=True, contraction=1.0, step=math.inf)
        is_done = seen.true.scaled <= FLOOR.margin * seen.noise.scaled or SLOW_MODES.are_ruled_out(seen)
        is_done = is_done or (is_final and passes_test_of_cg(seen, 1.0))
        return gate(seen) if self.convergence.is_default and is_done else 0

    def at_best(self) -> int:
        """The fallback has given up, and gone back to its best x. A null vector leaves only ‖r‖ to go by."""
        if not (self.convergence.is_default and self.convergence.has_norm):
            return 0
        if reason := self.at_stall():
            return reason
        return (
            gate(self.latest)
            if SLOW_MODES.are_ruled_out(self.latest, 1.0) or self.latest.finds_null_vector
            else 0
        )

    def finds_null_vector(self) -> bool:
        """After a failure."""
        seen = self._observe(0)
        return FLOOR.has_blown_up(seen) or seen.finds_null_vector

    def measure(self) -> None:
        """After x was set from outside."""
        self.norm = self.convergence.measure(self._iteration.cg)

    def back_to_guess(self) -> None:
        self._iteration.back_to_guess()
        self.norm, self._rounding = self.initial_norm, 0.0
