"""Shows each iterate to the KSP, and asks the stopping rule about it."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backend.arrays import EPSILON
from ..space.recycled import LastSolve
from .cg import ITERATION_LIMIT, Reason
from .check import Status, check
from .convergence import Convergence
from .iterate import Iterate
from .scaling import Scaling
from .values import Point, Values


class Stopping:
    """`norm` is that of r in the KSP's norm, and `latest` has the values last checked. Collective."""

    def __init__(self, test: Convergence, x: Iterate, scaling: Scaling) -> None:
        self.test, self._x, self._scaling = test, x, scaling
        self.may_be_repeat, self._rounding = False, 0.0
        self._terms: Callable[[], list[float]] | None = None
        self.norm = x.operator.norm(x.first_residual)
        if math.isfinite(self.norm) and not test.uses_true_norm:
            self.norm = test.measure(x.work)
        self.initial_norm = self.stage1_norm = self.stage2_norm = self.norm
        has_reference = x.guess is not None and math.isfinite(self.norm)
        test.aim((has_reference and test.measure_rhs(x)) or self.norm, self.norm)

    @property
    def limit(self) -> int:
        """The reason, once the iterations are spent."""
        return ITERATION_LIMIT * (self._x.course.iterations >= self.test.max_iterations)

    @property
    def is_late(self) -> bool:
        """Are half of the iterations spent? A stronger method then gets the other half."""
        return 2 * self._x.course.iterations >= self.test.max_iterations

    def ask(self, point: Point, step: float = math.inf, last: LastSolve | None = None) -> Status:
        """`step` is the length of the one that led here, and `last` the solve that this one repeats."""
        x, test, before = self._x, self.test, self.norm
        if test.is_guarded:
            self._follow_rounding(point)
        if point is not Point.GUESS:
            self.norm = test.measure(x.work)
        x.publish()
        if point in (Point.GUESS, Point.STEP, Point.FACTOR, Point.GCR, Point.FALLBACK):
            reason = test.report(x.course.iterations, self.norm)
        else:
            reason = 0 if point.is_stall else test.test_projection(self.norm)
        v = self.latest = self.values(point, reason)
        if point in (Point.STEP, Point.FACTOR):
            v.step, v.contraction = step, min(1.0, self.norm / before) if before else 1.0
        elif point in (Point.GCR, Point.FALLBACK, Point.BREAKDOWN):
            v.step, v.contraction = step, 1.0
        v.is_repeat = point is Point.REPEAT or (point is Point.PROJECTION and self.may_be_repeat)
        if last is not None and last.true_norms is not None and test.tolerance >= last.tolerance:
            is_same = all(map(math.isclose, v.true, last.true_norms))
            v.is_known_good = is_same and (reason > 0 or v.is_below_rounding)
        if point is Point.BREAKDOWN and v.has_vanished:
            v.reason, v.is_known_good = int(Reason.CONVERGED_ATOL), True
        return check(v)

    def _follow_rounding(self, point: Point) -> None:
        """ε ‖D x‖ changes little, so it is taken at every eighth step, and summed within the next."""
        x, is_due = self._x, point in (Point.REPEAT, Point.BREAKDOWN)
        phase = x.course.iterations % 8 if point is Point.STEP else None
        if is_due or phase == 1 or (phase == 2 and self._terms is None):
            self._terms = x.operator.collectives.later(self._scaling.terms(x.values))
        if (is_due or phase == 2) and self._terms is not None:
            self._rounding, self._terms = EPSILON * math.sqrt(self._terms()[0]), None

    def values(self, point: Point = Point.BREAKDOWN, reason: int = 0) -> Values:
        return Values(self._x, self.test, self._scaling, point, self.norm, reason, self._rounding)

    def measure(self) -> None:
        """After x was set from outside."""
        self.norm = self.test.measure(self._x.work)

    def back_to_guess(self) -> None:
        self._x.back_to_guess()
        self.norm, self._rounding, self._terms = self.initial_norm, 0.0, None
