"""One contender's KSP, and the measurements around its solves."""

from __future__ import annotations

import importlib
import io
import math
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, redirect_stderr
from dataclasses import replace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..backend import capi
from ..backend.database import was_used
from ..backend.owned import owned
from ..settings import PREFIX
from ..solver.cg import PC_FAILED
from ..storage.recording import PC_OPTIONS
from .contender import REUSE, Contender, Result, options_of
from .counting import WorkCounter
from .fieldsplit import give_fields
from .lagging import LaggedPC
from .memory_meter import MemoryMeter
from .system import System

# The other options may print or store.
REHEARSED = (*PC_OPTIONS, "ksp_type", "ksp_python_type", "ksp_norm_type", PREFIX + "fallback")
BRIEFLY = {"ksp_max_it": 8, "ksp_convergence_test": "skip"}  # with a positive reason, so that a solver learns


def relative_residual(system: System, solution: PETSc.Vec) -> float:
    with owned(system.rhs.duplicate()) as residual:
        system.matrix.mult(solution, residual)
        residual.aypx(-1, system.rhs)
        value = residual.norm() / (system.rhs.norm() or 1)
    return float(value) if math.isfinite(value) else math.inf


def _withdraw(prefix: str, name: str) -> None:
    """A contender's copy of an option. If that was used, so is the one on the command line."""
    if was_used(prefix + name):
        PETSc.Options().hasName(name)
    PETSc.Options(prefix).delValue(name)


class Runner:
    def __init__(
        self, contender: Contender, prefix: str, common: Mapping[str, Any], cleanup: ExitStack
    ) -> None:
        self.contender, self._meter = contender, MemoryMeter()
        self.result = Result(contender.name)
        self._options, self._counter = options_of(contender, common), WorkCounter()
        for name, value in self._options.items():
            PETSc.Options(prefix)[name] = value
            cleanup.callback(_withdraw, prefix, name)
        self._ksp = cleanup.enter_context(owned(PETSc.KSP().create()))
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setTolerances(rtol=1e-6)
        self._ksp.setFromOptions()
        self._size, self._lagged = 0, LaggedPC(contender.lags_up_to)

    @property
    def is_done(self) -> bool:
        return self.result.was_dropped or len(self.result.seconds) == self.contender.systems

    def _prepare(self, system: System, solution: PETSc.Vec) -> None:
        ksp, contender = self._ksp, self.contender
        if self._size not in (0, solution.getSize()):
            ksp.reset()
            self._lagged.forget()
        if self._size != solution.getSize() and self._options["pc_type"] == "fieldsplit":
            with owned(ksp.getPC()) as pc:
                give_fields(pc, system.matrix, system.preconditioning_matrix or system.matrix)
        self._size = solution.getSize()
        ksp.setTolerances(**{k: v for k, v in system.tolerances.items() if f"ksp_{k}" not in self._options})
        ksp.setInitialGuessNonzero(system.guess is not None and ksp.getType() != "preonly")
        if system.guess is not None:
            system.guess.copy(solution)
        if contender.rebuild_every > 1:
            capi.set_reused(ksp, len(self.result.seconds) % contender.rebuild_every > 0)
        elif not (contender.decides_on_set_up or REUSE in self._options):
            capi.set_reused(ksp, system.reuses_pc)

    def _run(self, system: System, solution: PETSc.Vec) -> None:
        ksp = self._ksp
        ksp.setOperators(system.matrix, system.preconditioning_matrix)
        self._counter.start()
        if self.contender.lags_up_to:
            self._lagged.solve(ksp, system.rhs, solution)
            return
        if ksp.getType() != "python":
            ksp.setUp()
            with owned(ksp.getPC()) as pc:
                pc.setUp()
            ksp.setUpOnBlocks()
            self._counter.start()
        ksp.solve(system.rhs, solution)

    def _note_work(self, system: System) -> None:
        ksp, result, work = self._ksp, self.result, None
        if ksp.getType() == "python":
            report = ksp.getPythonContext().last_solve
            work = report and (report.matvecs, report.pc_applications)
        elif not PETSc.COMM_WORLD.tompi4py().allreduce(ksp.getConvergedReason() == PC_FAILED):
            work = self._counter.stop(ksp, system.rhs)
        if work and len(result.matvecs) == len(result.iterations):
            result.matvecs.append(work[0])
            result.pc_applications.append(work[1])
        result.iterations.append(ksp.getIterationNumber() + self._lagged.abandoned_iterations)

    def solve(self, system: System, solution: PETSc.Vec) -> None:
        """What the solver says is passed on under the contender's name, and without its prefix."""
        try:
            with redirect_stderr(io.StringIO()) as said, self.contender.adapted(system) as adapted:
                self._solve(adapted, solution)
        finally:
            for line in said.getvalue().replace(self._ksp.getOptionsPrefix(), "").splitlines():
                print(f"[{self.contender.name}] {line}", file=sys.stderr, flush=True)
        self.result.residuals.append(relative_residual(system, solution))

    def _solve(self, system: System, solution: PETSc.Vec) -> None:
        ksp, result, comm = self._ksp, self.result, PETSc.COMM_WORLD.tompi4py()
        self._prepare(system, solution)
        with self._meter.watching():
            comm.Barrier()
            start = time.perf_counter()
            try:
                self._run(system, solution)
            except PETSc.Error:  # CHOLMOD's way to report a bad pivot
                if not (self.contender.may_be_dropped and comm.size == 1):
                    raise
                ksp.setConvergedReason(PC_FAILED)
                capi.unlock(system.rhs)
            seconds = time.perf_counter() - start
        result.seconds.append(comm.allreduce(seconds, MPI.MAX))
        result.peak_bytes = comm.allreduce(self._meter.peak)
        self._note_work(system)
        result.reasons.append(int(ksp.getConvergedReason()))


def rehearse(system: System, contenders: Sequence[Contender], options: Mapping[str, Any]) -> None:
    """A few steps of each, so that none pays for the imports, buffers and caches that all then share."""
    importlib.import_module("scipy.linalg")  # which only a long solve would
    for contender in contenders:
        chosen = {
            name: value
            for name, value in options_of(contender, options).items()
            if name.startswith(REHEARSED)
        }
        quiet = {
            name: value for name, value in chosen.items() if "view" not in name and "monitor" not in name
        }
        brief = replace(contender, options={**quiet, **BRIEFLY}, lags_up_to=0)
        with ExitStack() as cleanup, redirect_stderr(io.StringIO()):
            Runner(brief, "rehearsal_", {}, cleanup).solve(
                system, cleanup.enter_context(owned(system.solution.duplicate()))
            )
