"""PETSc's MINRES and GMRES around the solve's own operator and preconditioner, where CG cannot run.

They find a correction, and watch ‖M⁻¹r‖. Whenever that suggests an end, x moves and the stopping rule sees
b − A x itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array, dot
from ..backend.owned import owned
from ..preconditioner.interface import Cause
from .cg import ITERATION_LIMIT, NAN_OR_INF, Reason
from .iterate import Iterate, digits_gained
from .stopping import Stopping
from .values import Norms, Point

LOOK_EVERY = 100  # steps, after which b − A x is looked at in any case
CHECK_EVERY = 0.1  # fall of ‖M⁻¹r‖ between two checks; b − A x must halve meanwhile, or the method restarts
STAGNANT = 0.9  # of MINRES's norm after so many steps, once rounding has spoilt its recurrence
MOST_STALLS = 3  # runs in a row without a gain; near the floor one may be bad luck: test_a_run_of_gmres_…
UNSEEN = Norms(math.inf, math.inf)


def _has_halved(residual: Norms, before: Norms) -> bool:
    return residual.plain < before.plain / 2 or residual.scaled < before.scaled / 2


class _Action:
    """The context of a Python Mat or PC."""

    def __init__(self, action: Callable[[Array], Array]) -> None:
        self._action = action

    def mult(self, _: PETSc.Object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        with source.getBuffer(readonly=True) as entries, target as image:
            image[:] = self._action(entries)

    apply = mult


class Fallback:
    """A solve that fails ends at the iterate with the least true residual. The methods are collective."""

    def __init__(self, x: Iterate, stopping: Stopping, restart: int) -> None:
        self._x = x
        self._stopping = stopping
        self._operator = x.operator
        self._preconditioner = x.preconditioner
        self._rhs, self._correction, self._built = (self._operator.vector() for _ in range(3))
        self.method, self._restart = "", restart
        self._failure: BaseException | None = None
        self._best, self.least_residual = x.values, math.inf
        self._is_late = False
        self.vectors = 0  # the most in a basis of GMRES

    def solve(self, is_symmetric: bool, candidate: Array | None) -> int:
        """From the present x; `candidate` is where CG had got to. Returns the converged reason."""
        x = self._x
        x.course.is_fallback = True
        self._keep_if_best(x.values, x.work.r.array)
        if candidate is not None:
            self._keep_if_best(candidate, x.rhs - self._operator.image_of(candidate))
        reason = self._iterate(is_symmetric)
        if reason < 0 or reason == Reason.CONVERGED_ITS:
            x.move_to(self._best)
            self._stopping.measure()
        if reason in (ITERATION_LIMIT, Reason.DIVERGED_BREAKDOWN):
            return self._stopping.ask(Point.LAST_STALL).reason or reason
        return reason

    @property
    def _is_overdue(self) -> bool:
        return self._preconditioner.reusable.is_overdue(self._x.progress)

    def _keep_if_best(self, values: Array, residual: Array) -> None:
        if (norm := self._operator.norm(residual)) < self.least_residual:
            self._best, self.least_residual = values.copy(), norm

    def _iterate(self, is_symmetric: bool) -> int:
        x, stopping, least = self._x, self._stopping, UNSEEN
        counts_steps = not (stopping.test.is_default and stopping.test.has_norm)
        stalls = 0
        while not (reason := stopping.limit):
            uses_minres = is_symmetric and self._preconditioner.state.is_definite
            self.method = "MINRES" if uses_minres else "GMRES"
            generation = self._preconditioner.generation
            has_failed = self._run() < 0
            if self._reason and (self._reason != NAN_OR_INF or not uses_minres):
                return self._reason
            residual = stopping.latest.norms(x.work.r.array)
            if generation != self._preconditioner.generation:
                least = UNSEEN
            elif uses_minres and (has_failed or not _has_halved(residual, least)):  # M may not be definite
                is_symmetric, least = False, UNSEEN
            elif _has_halved(residual, least):
                least, stalls = Norms(*map(min, residual, least)), 0
            elif reason := stopping.ask(Point.FULL_STALL).reason:
                return reason
            elif x.refresh_pc(Cause.STALL):
                least = UNSEEN
            elif (stalls := stalls + 1) >= MOST_STALLS and not counts_steps:  # else the user's test ends it
                return int(Reason.DIVERGED_BREAKDOWN)
            if least is UNSEEN and not residual.plain <= self.least_residual / CHECK_EVERY:
                x.move_to(self._best)  # the next method need not undo this one's harm
                stopping.measure()
        return reason

    def _run(self) -> int:
        """Until the solve ends, stalls, or gets a new preconditioner. Returns the method's own reason."""
        x, count = self._x, self._x.course.iterations
        self._start, self._reason, self._failure = x.values.copy(), 0, None
        with self._method() as ksp:
            ksp.solve(self._rhs.vec, self._correction.vec)
            reason = int(ksp.getConvergedReason())
        if self.method == "GMRES":
            self.vectors = max(self.vectors, min(self._restart, x.course.iterations - count))
        if self._failure is not None:
            try:
                raise self._failure
            finally:  # a cycle through its traceback would keep the program's objects
                self._failure = None
        # Where r is 0 or not finite no step is taken, and a fixed count of steps must still run out.
        if count == x.course.iterations:
            x.course.count_step(0.0)
            self._reason = self._stopping.ask(Point.FALLBACK).reason
        if not self._reason and self._is_overdue:
            x.refresh_pc(Cause.OVERDUE)
        return reason

    def _scaled_system(self) -> tuple[_Action, _Action]:
        """The operator and the preconditioner for (W⁻¹ A W⁻¹) y = W⁻¹ r / σ, whose right-hand side it sets.

        PETSc's MINRES has absolute bounds on r·z and on y, so both get a size near 1. Constraints may have
        any units, and GMRES would see only the unknowns with the largest numbers, so there W = √S.
        """
        operator, residual = self._operator, self._x.work.r.array
        has_constraints = operator.diagonal is not None and not operator.diagonal.is_positive
        weights = self._weights = (
            np.sqrt(operator.scales) if has_constraints and operator.scales is not None else 1.0
        )
        size, gain = operator.norm(residual / weights) or 1.0, 1.0

        def multiply(values: Array) -> Array:
            return operator.image_of(values / weights, operator.apply_in_iteration) / weights

        def precondition(values: Array) -> Array:
            return operator.image_of(values * weights, self._preconditioner.apply) * (weights / gain)

        if self.method == "MINRES":
            unit = residual / weights / size
            z = precondition(unit)
            gain = operator.norm(multiply(z)) or 1.0
            size *= math.sqrt(abs(operator.collectives.sum(dot(unit, z))[0]) / gain) or 1.0
        self._size = size
        self._rhs.assign(residual / weights / size)
        return _Action(multiply), _Action(precondition)

    @contextmanager
    def _method(self) -> Iterator[PETSc.KSP]:
        comm, sizes = self._operator.matrix.getComm(), self._operator.matrix.getSizes()
        product, preconditioner = self._scaled_system()
        with ExitStack() as cleanup:
            matrix = cleanup.enter_context(owned(PETSc.Mat().createPython(sizes, product, comm)))
            matrix.setUp()
            ksp = cleanup.enter_context(owned(PETSc.KSP().create(comm)))
            ksp.setOptionsPrefix("podrecycle_fallback_")
            ksp.setType(self.method.lower())
            ksp.setGMRESRestart(self._restart)
            capi.refine_orthogonalisation(ksp)
            pc = cleanup.enter_context(owned(ksp.getPC()))
            pc.setType("python")
            pc.setPythonContext(preconditioner)
            ksp.setOperators(matrix)
            ksp.setTolerances(max_it=capi.MOST_ITERATIONS)
            ksp.setConvergenceTest(self._test)
            cleanup.callback(ksp.setConvergenceTest, None)
            yield ksp

    def _test(self, ksp: PETSc.KSP, step: int, norm: float) -> int:
        """An exception would leave the method's vectors locked, so it waits until that has returned."""
        try:
            self._operator.collectives.sum()  # raises if a product failed on any rank
            return int(Reason.CONVERGED_ITS) if self._is_done(ksp, step, norm) else 0
        except BaseException as error:
            self._failure = error
            return int(Reason.DIVERGED_BREAKDOWN)

    def _is_done(self, ksp: PETSc.KSP, step: int, norm: float) -> bool:
        x, stopping = self._x, self._stopping
        if not step:
            self._steps, self._last, self._checked, self._minimised = 0, norm, UNSEEN, math.inf
            self._scale = stopping.norm / (norm or 1)
            self._goal = norm * min(CHECK_EVERY, stopping.test.reduction_from(stopping.norm))
            return not 0 < norm < math.inf
        if step == self._steps:  # GMRES has restarted
            return False
        x.course.count_step(digits_gained(self._last, norm))
        self._steps, self._last = step, norm
        must_stop = bool(stopping.limit) or self._is_overdue
        is_on_the_way = norm > self._goal and not must_stop
        was_late, self._is_late = self._is_late, stopping.is_late
        if is_on_the_way and step % LOOK_EVERY and was_late == self._is_late:
            stopping.test.show(x.course.iterations, self._scale * norm)
            return False
        capi.build_solution(ksp, self._built.vec)
        x.move_to(self._start + self._built.array * (self._size / self._weights))
        self._keep_if_best(x.values, x.work.r.array)
        # Only unweighted GMRES has ‖M⁻¹r‖ itself as its norm.
        error = self._size * norm if self.method == "GMRES" and np.isscalar(self._weights) else math.inf
        self._reason, checked = stopping.ask(Point.FALLBACK, error).reason, self._checked
        if is_on_the_way:  # rounding may keep the goal out of reach
            self._reason = self._reason or stopping.ask(Point.STALL).reason
            return bool(self._reason) or x.refresh_pc(Cause.STALL) or self._minres_is_stagnant()
        self._checked = stopping.latest.true
        self._goal, self._scale = CHECK_EVERY * norm, stopping.norm / (norm or 1)
        return bool(self._reason or must_stop or not norm > 0 or not _has_halved(self._checked, checked))

    def _minres_is_stagnant(self) -> bool:
        """By (rᴴM⁻¹r)^½ for b − A x, since its own estimate may fall as that rises: test_minres_…"""
        if self.method != "MINRES":
            return False
        self._x.work.precondition()
        before, self._minimised = self._minimised, math.sqrt(abs(self._x.work.rho))
        return self._minimised > STAGNANT * before
