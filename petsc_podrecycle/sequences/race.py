"""Run several solvers on a sequence, system by system, so that noise falls on all alike."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from ..backend import capi
from ..backend.owned import owned
from ..clients import GAMG, SOLVER
from ..settings import PREFIX
from ..solver.cg import PC_FAILED
from ..storage.recording import PC_OPTIONS
from .keeping import FactorKeeper
from .memory_meter import MemoryMeter
from .system import Run, System

FAIR_TRIAL, FAR_BEHIND, WORTH_SAVING = 8, 2.0, 0.5  # systems, a ratio of times, seconds


@dataclass(frozen=True)
class Contender:
    name: str
    options: Mapping[str, Any]
    rebuild_every: int = 1
    systems: int | None = None  # it stops after this many
    may_be_dropped: bool = False  # once it has failed, or clearly lost
    keeps_factor: bool = False


CG = Contender("CG", {"ksp_type": "cg"})


def recycling(name: str, **settings: Any) -> Contender:
    return Contender(name, {**SOLVER, **{PREFIX + key: value for key, value in settings.items()}})


@dataclass
class Result:
    """One entry a system in each list. Times include the set-up; residuals are ‖b − Ax‖ / ‖b‖."""

    name: str
    iterations: list[int] = field(default_factory=list)
    matvecs: list[int] = field(default_factory=list)
    pc_applications: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    reasons: list[int] = field(default_factory=list)
    peak_bytes: float = 0.0
    was_dropped: bool = False

    @property
    def failures(self) -> int:
        return sum(reason <= 0 for reason in self.reasons)

    @property
    def time(self) -> float:
        return sum(self.seconds)

    def speedup_over(self, other: Result) -> float:
        """On the systems that this solver was given."""
        return sum(other.seconds[: len(self.seconds)]) / self.time


def relative_residual(system: System, solution: PETSc.Vec) -> float:
    with owned(system.rhs.duplicate()) as residual:
        system.matrix.mult(solution, residual)
        residual.aypx(-1, system.rhs)
        value = residual.norm() / (system.rhs.norm() or 1)
    return float(value) if math.isfinite(value) else math.inf


def options_of(contender: Contender, common: Mapping[str, Any]) -> dict[str, Any]:
    """A contender that names its PC takes none of the common PC's options. Without any, the PC is GAMG."""
    if "pc_type" in contender.options:
        common = {name: value for name, value in common.items() if not name.startswith(PC_OPTIONS)}
    chosen = {"ksp_norm_type": "unpreconditioned", **common, **contender.options}
    return chosen if "pc_type" in chosen else {**GAMG, **chosen}


def _has_clearly_lost(result: Result, leader: Result) -> bool:
    """Behind in all and of late, after enough systems for a recycling solver to have learned."""
    if len(result.seconds) < FAIR_TRIAL or result.time < WORTH_SAVING:
        return False
    return all(
        sum(result.seconds[first:]) > FAR_BEHIND * sum(leader.seconds[first:])
        for first in (0, -FAIR_TRIAL // 2)
    )


class _Runner:
    def __init__(
        self, contender: Contender, prefix: str, common: Mapping[str, Any], cleanup: ExitStack
    ) -> None:
        self._contender, self._meter = contender, MemoryMeter()
        self.result = Result(contender.name)
        self._options = options_of(contender, common)
        database = PETSc.Options(prefix)
        for name, value in self._options.items():
            database[name] = value
            cleanup.callback(database.delValue, name)
        self._ksp = cleanup.enter_context(owned(PETSc.KSP().create()))
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setTolerances(rtol=1e-6)
        self._ksp.setFromOptions()
        self._size, self._keeper = 0, FactorKeeper()

    @property
    def is_done(self) -> bool:
        return self.result.was_dropped or len(self.result.seconds) == self._contender.systems

    @property
    def may_be_dropped(self) -> bool:
        return self._contender.may_be_dropped

    def drop_if_beaten(self, leader: Result) -> None:
        if self._contender.may_be_dropped and not self.is_done:
            self.result.was_dropped = bool(self.result.failures) or _has_clearly_lost(self.result, leader)

    def solve(self, system: System, solution: PETSc.Vec) -> None:
        ksp, result, comm = self._ksp, self.result, PETSc.COMM_WORLD.tompi4py()
        if self._size not in (0, solution.getSize()):
            ksp.reset()
            self._keeper.forget()
        self._size = solution.getSize()
        ksp.setTolerances(**{k: v for k, v in system.tolerances.items() if f"ksp_{k}" not in self._options})
        ksp.setInitialGuessNonzero(system.guess is not None and ksp.getType() != "preonly")
        if system.guess is not None:
            system.guess.copy(solution)
        if self._contender.rebuild_every > 1:
            with owned(ksp.getPC()) as pc:
                pc.setReusePreconditioner(len(result.seconds) % self._contender.rebuild_every > 0)
        with self._meter.watching():
            comm.Barrier()
            start = time.perf_counter()
            ksp.setOperators(system.matrix, system.preconditioning_matrix)
            try:
                if self._contender.keeps_factor:
                    self._keeper.solve(ksp, system.rhs, solution)
                else:
                    ksp.solve(system.rhs, solution)
            except PETSc.Error:  # CHOLMOD's way to report a bad pivot
                if not (self._contender.may_be_dropped and comm.size == 1):
                    raise
                ksp.setConvergedReason(PC_FAILED)
                capi.unlock(system.rhs)
            seconds = time.perf_counter() - start
        result.seconds.append(comm.allreduce(seconds, MPI.MAX))
        result.peak_bytes = comm.allreduce(self._meter.peak)
        iterations = ksp.getIterationNumber() + self._keeper.abandoned_iterations
        report = ksp.getPythonContext().last_solve if ksp.getType() == "python" else None
        result.iterations.append(iterations)
        result.matvecs.append(report.matvecs if report else iterations + ksp.getInitialGuessNonzero())
        result.pc_applications.append(report.pc_applications if report else iterations)
        result.reasons.append(int(ksp.getConvergedReason()))
        result.residuals.append(relative_residual(system, solution))


@contextmanager
def _runners(contenders: Sequence[Contender], options: Mapping[str, Any]) -> Iterator[list[_Runner]]:
    with ExitStack() as cleanup:
        cleanup.enter_context(threadpool_limits(1, "blas"))
        yield [_Runner(entry, f"race{i}_", options, cleanup) for i, entry in enumerate(contenders)]


def race(
    systems: Iterable[System],
    contenders: Sequence[Contender],
    options: Mapping[str, Any],
    progress: Callable[[list[Result]], None] = lambda results: None,
    keeps_a_peer: bool = False,
) -> list[Result]:
    """All get the same systems. The answers of the first contender that has not dropped out lead to the next.

    With `keeps_a_peer`, none is dropped for being behind the last one.

    `options` go to all contenders, over the defaults GAMG, rtol 1e-6 and the true residual norm.
    """
    with _runners(contenders, options) as runners:
        results = [runner.result for runner in runners]
        for system in systems:
            is_answered = False
            for runner in (runner for runner in runners if not runner.is_done):
                with owned(system.solution.duplicate()) as solution:
                    runner.solve(system, solution)
                    if not is_answered:
                        solution.copy(system.solution)
                        is_answered = not runner.may_be_dropped or runner.result.reasons[-1] > 0
            rivals = runners[: len(runners) - keeps_a_peer]
            running = [runner.result for runner in rivals if not (runner.is_done or runner.result.failures)]
            for runner in runners if running else ():
                runner.drop_if_beaten(min(running, key=lambda result: result.time))
            progress(results)
    return results


def race_apart(
    model: Callable[[], Run],
    contenders: Sequence[Contender],
    options: Mapping[str, Any],
    progress: Callable[[list[Result]], None] = lambda results: None,
) -> list[Result]:
    """Like `race`, but each contender drives its own run of the model, as it would in a user's program.

    A Newton step's right-hand side holds the error that the solver left in the step before.
    """
    with ExitStack() as cleanup, _runners(contenders, options) as runners:
        results = [runner.result for runner in runners]
        runs = [cleanup.enter_context(closing(model())) for _ in runners]
        while True:
            turns = [(runner, next(run, None)) for runner, run in zip(runners, runs) if not runner.is_done]
            ready = [(runner, system) for runner, system in turns if system is not None]
            if not ready:
                return results
            for runner, system in ready:
                runner.solve(system, system.solution)
            progress(results)
