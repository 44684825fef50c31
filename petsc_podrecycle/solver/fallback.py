"""PETSc's MINRES and GMRES around the solve's own operator and preconditioner, where CG cannot run.

They find a correction, and watch ‖M⁻¹r‖. Whenever that suggests an end, x moves and the stopping rule sees
b − A x itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from petsc4py import PETSc

from ..backend import capi
from ..backend.owned import owned
from .cg import NAN_OR_INF, Reason
from .iteration import Iteration
from .observation import Norms
from .operator import Map, Operator
from .preconditioner import Preconditioner
from .recovery import Recovery
from .stopping import StoppingRule

RESTART = 100  # of GMRES
CHECK_EVERY = 0.1  # fall of ‖M⁻¹r‖ between two checks; b − A x must halve meanwhile, or the method restarts
UNSEEN = Norms(math.inf, math.inf)


def _has_halved(residual: Norms, before: Norms) -> bool:
    return residual.plain < before.plain / 2 or residual.scaled < before.scaled / 2


class _Action:
    """The context of a Python Mat or PC."""

    def __init__(self, operator: Operator, action: Map) -> None:
        self._operator, self._action = operator, action

    def mult(self, _: PETSc.Object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        with source.getBuffer(readonly=True) as entries, target as image:
            image[:] = self._operator.image_of(entries, self._action)

    apply = mult


class Fallback:
    """The methods are collective."""

    def __init__(
        self, iteration: Iteration, preconditioner: Preconditioner, stopping: StoppingRule, recovery: Recovery
    ) -> None:
        self._iteration, self._preconditioner = iteration, preconditioner
        self._stopping, self._recovery = stopping, recovery
        operator = iteration.operator
        self._rhs, self._correction, self._built = (operator.vector() for _ in range(3))
        self.method = ""
        self._failure: Exception | None = None

    def solve(self, is_symmetric: bool) -> int:
        """From the present x. Returns the converged reason."""
        iteration, stopping, least = self._iteration, self._stopping, UNSEEN
        iteration.has_fallen_back = True
        while not (reason := stopping.at_limit()):
            uses_minres = is_symmetric and self._preconditioner.is_definite
            self.method, generation = "MINRES" if uses_minres else "GMRES", self._preconditioner.generation
            has_failed = self._run() < 0
            if self._reason and (self._reason != NAN_OR_INF or not uses_minres):
                return self._reason
            residual = stopping.latest.norms(iteration.cg.residual.array)
            if uses_minres and (has_failed or not _has_halved(residual, least)):  # M may not be definite
                is_symmetric, least = False, UNSEEN
                if not math.isfinite(residual.plain):
                    stopping.back_to_guess()
            elif generation != self._preconditioner.generation:
                least = UNSEEN
            elif _has_halved(residual, least):
                least = Norms(*map(min, residual, least))
            elif reason := stopping.at_stall():
                return reason
            elif self._recovery.leave_symmetric_part():
                least = UNSEEN
            else:
                return int(Reason.DIVERGED_BREAKDOWN)
        return reason

    def _run(self) -> int:
        """Until the solve ends, stalls, or gets a new preconditioner. Returns the method's own reason."""
        iteration = self._iteration
        self._start, self._reason, self._failure = iteration.x.values.copy(), 0, None
        self._rhs.assign(iteration.cg.residual.array)
        with self._method() as ksp:
            ksp.solve(self._rhs.vec, self._correction.vec)
            reason = int(ksp.getConvergedReason())
        if self._failure is not None:
            raise self._failure
        if not self._reason:
            self._recovery.renew_if_overdue()
        return reason

    @contextmanager
    def _method(self) -> Iterator[PETSc.KSP]:
        operator = self._iteration.operator
        comm, sizes = operator.matrix.getComm(), operator.matrix.getSizes()
        with ExitStack() as cleanup:
            product = _Action(operator, operator.apply_in_iteration)
            matrix = cleanup.enter_context(owned(PETSc.Mat().createPython(sizes, product, comm)))
            matrix.setUp()
            ksp = cleanup.enter_context(owned(PETSc.KSP().create(comm)))
            ksp.setOptionsPrefix("podrecycle_fallback_")
            ksp.setType(self.method.lower())
            ksp.setGMRESRestart(RESTART)
            pc = cleanup.enter_context(owned(ksp.getPC()))
            pc.setType("python")
            pc.setPythonContext(_Action(operator, self._preconditioner.apply))
            ksp.setOperators(matrix)
            ksp.setTolerances(max_it=capi.MOST_ITERATIONS)
            ksp.setConvergenceTest(self._test)
            cleanup.callback(ksp.setConvergenceTest, None)
            yield ksp

    def _test(self, ksp: PETSc.KSP, step: int, norm: float) -> int:
        """An exception would leave the method's vectors locked, so it waits until that has returned."""
        try:
            self._iteration.operator.collectives.sum()  # raises if a product failed on any rank
            return int(Reason.CONVERGED_ITS) if self._is_done(ksp, step, norm) else 0
        except Exception as error:
            self._failure = error
            return int(Reason.DIVERGED_BREAKDOWN)

    def _is_done(self, ksp: PETSc.KSP, step: int, norm: float) -> bool:
        iteration, stopping = self._iteration, self._stopping
        if not step:
            self._steps, self._last, self._checked = 0, norm, UNSEEN
            self._scale = stopping.norm / (norm or 1)
            self._goal = norm * min(CHECK_EVERY, stopping.convergence.reduction_from(stopping.norm))
            return not 0 < norm < math.inf
        if step == self._steps:  # GMRES has restarted
            return False
        iteration.count_step(math.log10(self._last / norm) if 0 < norm < math.inf else 0.0)
        self._steps, self._last = step, norm
        must_stop = bool(stopping.at_limit()) or self._recovery.is_overdue()
        is_on_the_way = norm > self._goal and not must_stop
        if is_on_the_way and step % RESTART:
            stopping.convergence.show(iteration.count, self._scale * norm)
            return False
        capi.build_solution(ksp, self._built.vec)
        iteration.move_to(self._start + self._built.array)
        # The norm of MINRES depends on PETSc's version.
        error = norm if self.method == "GMRES" else math.inf
        self._reason, checked = stopping.after_jump(error, is_after=True), self._checked
        if is_on_the_way:  # rounding may keep the goal out of reach
            self._reason = self._reason or stopping.at_stall()
            return bool(self._reason) or self._recovery.leave_symmetric_part()
        self._checked = stopping.latest.true
        self._goal, self._scale = CHECK_EVERY * norm, stopping.norm / (norm or 1)
        return bool(self._reason or must_stop or not norm > 0 or not _has_halved(self._checked, checked))
