"""What a KSP keeps between solves."""

from __future__ import annotations

import atexit
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.threads import one_blas_thread
from ..policy.refresh import RefreshPolicy
from ..report import SolveReport
from ..settings import UNLIMITED, Settings
from ..solver.iterate import Iterate
from ..solver.operator import Operator
from ..solver.preconditioner import Deferral, Preconditioner
from ..space.memory import require_memory
from ..space.recycled import RecycledSpace
from ..space.sharing import shared_space
from ..storage.persistence import Persistence
from ..storage.recording import record_system
from ..truncation.eigensolvers import eigensolver_named
from .course import Solve
from .output_metric import attach_output_matrix

FIRST_CAPACITY = 128  # of a space without a limit
MIN_WINDOW = 8  # columns for new directions
NEW_LAYOUT = "space dropped: new size or parallel layout"

_attached: set[int] = set()  # handles of the KSPs that have one of our contexts


@atexit.register
def _outlive_python() -> None:
    # petsc4py 3.18 destroys a global KSP after Python has ended, and crashes if its type is python.
    if not PETSc.Sys.isFinalized():
        for handle in _attached:
            capi.keep_alive(handle)


class Recycler:
    """One for each KSP, whatever contexts come and go."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm = comm
        self._own_space = RecycledSpace()
        self._deferral, self._refresh = Deferral(), RefreshPolicy()
        self._notes: list[str] = []
        self.persistence = Persistence(comm)
        self.last_solve: SolveReport | None = None
        self.configure({})

    def configure(self, given: Mapping[str, Any]) -> None:
        settings = Settings.from_options(given)
        self.eigensolver = eigensolver_named(settings.eigensolver).name
        self.given, self.settings = dict(given), settings

    @property
    def space(self) -> RecycledSpace:
        name = self.settings.space
        return self._own_space if name is None else shared_space(self._comm, name)

    def prepare(self, ksp: PETSc.KSP) -> None:
        """Fit the space to the operator, and refuse bad input before any work is done."""
        collectives, space, settings = Collectives(self._comm.tompi4py()), self.space, self.settings
        if space.busy:
            return
        with ExitStack() as cleanup:
            matrix, _ = (cleanup.enter_context(owned(m)) for m in ksp.getOperators())
            layout, (rows, columns) = tuple(matrix.getOwnershipRanges().tolist()), matrix.getSize()
            local_rows = matrix.getLocalSize()[0]
        if rows != columns:
            raise ValueError(f"PODRecycle needs a square matrix, not {rows} x {columns}")
        attach_output_matrix(ksp, settings.output_matrix, layout)
        self.persistence.prepare(space, settings, layout)
        if space.layout != layout:
            if space.layout:
                self._notes = [NEW_LAYOUT]
            space.clear(layout, local_rows)
        capacity = (
            settings.capacity if settings.capacity < UNLIMITED else max(FIRST_CAPACITY, space.images.capacity)
        )
        capacity = max(capacity, space.size + MIN_WINDOW)
        if capacity != space.images.capacity:
            require_memory(2 * capacity, local_rows, rows, collectives)
            space.forget_images()
            collectives.everywhere(space.resize, capacity, space.size)

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        collectives = Collectives(self._comm.tompi4py())
        try:
            with ExitStack() as cleanup:
                cleanup.callback(self._deferral.release, ksp)
                cleanup.enter_context(one_blas_thread())
                cleanup.enter_context(np.errstate(all="ignore"))  # NaN and Inf become converged reasons
                self.prepare(ksp)
                matrix, pmat, pc = (
                    cleanup.enter_context(owned(o)) for o in (*ksp.getOperators(), ksp.getPC())
                )
                if self.settings.record is not None:
                    record_system(self.settings.record, ksp, matrix, pmat, rhs, solution, transposed)
                operator = Operator(matrix, solution, transposed, collectives, cleanup)
                may_keep = (
                    self.settings.pc_refresh == "auto"
                    and ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
                )
                refresh = self._refresh if may_keep else None
                keep = may_keep and self._refresh.keeps
                preconditioner = Preconditioner(
                    ksp, pc, capi.version_of(pmat), self._deferral, operator, keep
                )
                self._deferral.install(ksp, pc)
                x = Iterate(solution, rhs, ksp.getInitialGuessNonzero(), operator)
                solve = Solve(ksp, x, operator, preconditioner, self.space, self.settings, refresh, cleanup)
                report = solve.run(ksp, self.last_solve.number + 1 if self.last_solve else 0)
        except BaseException:
            capi.unlock(rhs)
            raise
        self.last_solve, self._notes = replace(report, notes=(*self._notes, *report.notes)), []
        if self.settings.monitor:
            PETSc.Sys.Print(
                "  " * ksp.getTabLevel() + f"  {ksp.getOptionsPrefix() or ''}{self.last_solve}",
                comm=self._comm,
            )

    def reset(self) -> None:
        """KSPReset: give up the solver's own space. A shared one lives on."""
        self.persistence.save_if_due()
        space = self._own_space
        if space.size:
            self._notes = ["space dropped: the KSP was reset"]
        space.clear(space.layout, len(space.basis))
        self._deferral.built_for, self._refresh = None, RefreshPolicy()

    def attach(self, ksp: PETSc.KSP) -> None:
        _attached.add(ksp.handle)
        capi.support_norms_of_cg(ksp)
        if self._deferral.built_for is not None:
            with owned(ksp.getPC()) as pc:
                self._deferral.install(ksp, pc)

    def detach(self, ksp: PETSc.KSP) -> None:
        """The context goes: the KSP is destroyed, changes type, or gets a new context."""
        _attached.discard(ksp.handle)
        self._deferral.remove(ksp)
        self.persistence.save_if_due()
