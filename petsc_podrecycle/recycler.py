"""What a KSP keeps between solves, and the course of one solve."""

from __future__ import annotations

import atexit
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from . import capi
from .advisor import Advisor
from .learning import Lesson
from .output_metric import OUTPUT_MATRIX, attach_output_matrix
from .owned import owned
from .persistence import Persistence
from .policy.refresh import Refresh
from .recording import record_system
from .report import SolveReport
from .settings import UNLIMITED, Settings
from .solver.operator import Operator
from .solver.preconditioner import Deferral, Preconditioner
from .solver.stages import ThreeStageSolve
from .space.memory import require_memory
from .space.recycled import RecycledSpace
from .space.sharing import shared_space
from .team import Team
from .threads import one_blas_thread
from .truncation.eigensolvers import eigensolver_named

FIRST_CAPACITY = 128  # of a space without a limit
MIN_WINDOW = 8  # columns for new directions
COPIES = 6  # of b, the guess, the first residual, two solutions, and one temporary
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
        self._deferral, self._refresh = Deferral(), Refresh()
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
        team, space, settings = Team(self._comm.tompi4py()), self.space, self.settings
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
            require_memory(2 * capacity, local_rows, rows, team)
            space.forget_images()
            team.everywhere(space.resize, capacity, space.size)

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        team = Team(self._comm.tompi4py())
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
                operator = Operator(matrix, solution, transposed, team, cleanup)
                preconditioner = Preconditioner(ksp, pc, capi.version_of(pmat), self._deferral, operator)
                self._deferral.install(ksp, pc)
                solve = ThreeStageSolve(ksp, rhs, solution, operator, preconditioner, self.settings)
                cleanup.callback(solve.close)
                self._run(ksp, solve, operator, preconditioner, cleanup)
        except BaseException:
            capi.unlock(rhs)
            raise
        if self.settings.monitor:
            PETSc.Sys.Print(
                "  " * ksp.getTabLevel() + f"  {ksp.getOptionsPrefix() or ''}{self.last_solve}",
                comm=self._comm,
            )

    def _run(
        self,
        ksp: PETSc.KSP,
        solve: ThreeStageSolve,
        operator: Operator,
        preconditioner: Preconditioner,
        cleanup: ExitStack,
    ) -> None:
        space, settings = self.space, self.settings
        advisor = Advisor(space, operator, preconditioner, solve)
        notes, self._notes = self._notes, []
        is_mine, lesson = not space.busy, None
        if not is_mine:
            notes.append("plain CG: an enclosing solver is using the space")
        elif settings.adaptive and advisor.experience.resting:
            notes.append("plain CG: recycling does not pay at present")
        else:
            output_matrix = None
            if settings.output_matrix is not None:
                output_matrix = cleanup.enter_context(owned(ksp.query(OUTPUT_MATRIX)))
            lesson = Lesson(space, operator, settings, output_matrix, advisor.outlook)
            space.busy = True
            cleanup.callback(setattr, space, "busy", False)
        may_keep = settings.pc_refresh == "auto" and solve.convergence.uses_true_norm
        preconditioner.keep = may_keep and self._refresh.keeps
        was_kept = preconditioner.is_kept
        # A solver that has learned nothing yet repeats CG's iterates to the last.
        solve.may_smooth = settings.adaptive and solve.convergence.uses_true_norm and space.size > 0

        reason = solve.run(lesson, self._refresh.is_overdue, space.last_solution if is_mine else None)
        operator.team.sum()  # raises here if a monitor failed in the last iteration
        ksp.setConvergedReason(reason)
        used = lesson.vectors_used if lesson else 0
        if reason > 0 and is_mine and solve.has_worked:
            increment = solve.iterate.increment
            (energy,) = operator.team.sum(np.vdot(increment, solve.first_residual).real)
            if settings.adaptive:
                advisor.note_payoff(used, energy)
            if may_keep:
                advisor.note_refresh(self._refresh, was_kept)
            advisor.remember(lesson.commit() if lesson else None)
            space.last_solution = (increment, energy) if settings.recycles else None
        self.last_solve = SolveReport(
            number=self.last_solve.number + 1 if self.last_solve else 0,
            reason=int(reason),
            iterations=solve.iterations,
            reduced_iterations=lesson.reduced.iterations if lesson and lesson.reduced else 0,
            matvecs=operator.products,
            pc_applications=preconditioner.applications,
            pc_rebuilt=preconditioner.rebuilt,
            initial_residual=solve.initial_norm,
            stage1_residual=solve.stage1_norm,
            stage2_residual=solve.stage2_norm,
            final_residual=solve.norm,
            true_residual=solve.true_norm,
            vectors_used=used,
            space_size=space.size,
            truncations=space.truncations,
            peak_vectors=operator.work_vectors + COPIES + (lesson.peak_vectors if lesson else 0),
            collectives=operator.team.collectives,
            collective_bytes=operator.team.bytes,
            notes=(*notes, *solve.notes),
        )

    def reset(self) -> None:
        """KSPReset: give up the solver's own space. A shared one lives on."""
        self.persistence.save_if_due()
        space = self._own_space
        if space.size:
            self._notes = ["space dropped: the KSP was reset"]
        space.clear(space.layout, len(space.basis))
        self._deferral.built_for, self._refresh = None, Refresh()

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
