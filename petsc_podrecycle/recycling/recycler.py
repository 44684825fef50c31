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
from ..backend.database import Database
from ..backend.messages import Announcer
from ..backend.owned import owned
from ..backend.threads import BlasLimit
from ..preconditioner.pool import Pool
from ..preconditioner.recycled import multigrid_of
from ..report import SolveReport
from ..settings import OPTIONS, PREFIX, UNLIMITED, Settings
from ..solver.iterate import Iterate
from ..solver.operator import Operator
from ..solver.scaling import Scaling
from ..space.memory import require_memory
from ..space.recycled import RecycledSpace
from ..space.sharing import companion, shared_space
from ..storage.persistence import Persistence
from ..storage.recording import PC_OPTIONS, record_system
from ..truncation.eigensolvers import eigensolver_named
from .course import Solve
from .detour import Detour
from .output_metric import attach_output_matrix
from .pc_keeper import PCKeeper
from .switching import shared_out, switch_sequence
from .transfer import transfer
from .upkeep import describe

FIRST_CAPACITY = 128  # of a space without a limit
MIN_WINDOW = 8  # columns for new directions
NEW_LAYOUT = "space dropped: new size or parallel layout"

_attached: set[int] = set()  # handles of the KSPs that have one of our contexts
atexit.register(capi.outlive_python, _attached)


class Recycler:
    """One for each KSP, whatever contexts come and go."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm = comm
        self._own_space = RecycledSpace()
        self._keeper, self._detour = PCKeeper(), Detour()
        self._announcer = Announcer("PODRecycle", comm)
        self.is_rearming = False
        self._layout: object = None
        self._pc_options: dict[str, str] = {}
        self._notes: list[str] = []
        self.persistence = Persistence(comm)
        self.last_solve: SolveReport | None = None
        self.configure({})

    def configure(self, given: Mapping[str, Any]) -> None:
        settings = Settings.from_options(given)
        self.eigensolver = eigensolver_named(settings.eigensolver).name
        self.given, self.settings = dict(given), settings

    def read_options(self, ksp: PETSc.KSP, inherited: Mapping[str, Any]) -> None:
        database = Database(ksp)
        # Under -ksp_python_type PETSc has just made the context; the settings so far still hold.
        given = self.given if database.get("ksp_python_type") is None else {**inherited, **self.given}
        found = {name: value for name in OPTIONS if (value := database.get(PREFIX + name)) is not None}
        self.configure({**given, **found})
        self._keeper.read_options(database)
        self._pc_options.update(database.peek(*PC_OPTIONS))  # a client may remove them before the solve
        for name in database.peek("ksp_cg_"):
            self._announcer.say(f"-{database.prefix}{name} belongs to PETSc's CG, and has no effect here")

    @property
    def _may_keep_pc(self) -> bool:
        return self.settings.pc_refresh == "auto"

    def set_up(self, ksp: PETSc.KSP) -> None:
        self.prepare(ksp)
        name = self.settings.space
        with owned(ksp.getPC()) as pc:
            if multigrid := multigrid_of(pc):
                multigrid.has_own_solver, multigrid.has_fallback = True, self.settings.fallback == "auto"
            if multigrid and name is not None:
                multigrid.lease.offer(companion(self._comm, name, lambda: Pool(self._comm)))
        if self._may_keep_pc:
            self._keeper.hold(ksp)

    def rearm(self, ksp: PETSc.KSP, context: object) -> None:
        if self._may_keep_pc and not self._keeper.obstacle:
            self.is_rearming = True
            try:
                self._keeper.rearm(ksp, context)
            finally:
                self.is_rearming = False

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
        if layout != self._layout:
            self._layout, self._detour = layout, Detour()
        self._reserve(collectives)

    @property
    def _sized_settings(self) -> Settings:
        waiting = len(self.space.sequences.waiting)
        return shared_out(self.settings, waiting if self.settings.adaptive else 0)

    def _reserve(self, collectives: Collectives) -> None:
        space, capacity = self.space, self._sized_settings.capacity
        capacity = capacity if capacity < UNLIMITED else max(FIRST_CAPACITY, space.images.capacity)
        capacity = max(capacity, space.size + MIN_WINDOW)
        if capacity != space.images.capacity:
            if capacity > space.vectors.capacity:
                require_memory(2 * capacity, len(space.basis), space.layout[-1], collectives)
            space.forget_images()
            collectives.everywhere(space.resize, capacity, space.size)

    def _switch_sequence(self, scaling: Scaling, collectives: Collectives) -> None:
        if self.settings.adaptive and scaling.signature is not None:
            switch_sequence(self.space, scaling.signature, self.settings, collectives)
            self._reserve(collectives)

    def transfer(self, matrix: PETSc.Mat) -> None:
        transfer(self.space, matrix, Collectives(self._comm.tompi4py()))

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        collectives = Collectives(self._comm.tompi4py())
        try:
            with ExitStack() as cleanup:
                cleanup.callback(self._keeper.release, ksp)
                limit = cleanup.enter_context(BlasLimit().applied())
                cleanup.enter_context(np.errstate(all="ignore"))  # NaN and Inf become converged reasons
                self.prepare(ksp)
                space = self.space
                if has_space := not space.busy:
                    cleanup.enter_context(space.lent())
                matrix, pmat, pc = (
                    cleanup.enter_context(owned(o)) for o in (*ksp.getOperators(), ksp.getPC())
                )
                if self.settings.record is not None:
                    pc_options = {**self._pc_options, **Database(ksp).peek(*PC_OPTIONS)}
                    reuses_pc = self._keeper.is_reused_by_program(ksp)
                    record_system(
                        self.settings.record,
                        ksp,
                        matrix,
                        pmat,
                        rhs,
                        solution,
                        transposed,
                        pc_options,
                        reuses_pc,
                    )
                multigrid, fast_copy, known, products = multigrid_of(pc), None, None, 0
                if multigrid is not None:
                    collectives.everywhere(pc.setUp)  # older PETSc waits for the first application
                    multigrid.require_set_up(pc)
                    products = multigrid.verify(ksp, pc, matrix)
                    traits, known = multigrid.facts_for(matrix)
                    fast_copy = traits.fast_copy
                operator = Operator(
                    matrix, solution, transposed, collectives, limit, fast_copy, known, cleanup
                )
                operator.products += products
                scaling = Scaling(operator, pmat)
                may_keep = self._may_keep_pc
                preconditioner = self._keeper.preconditioner(
                    ksp, pc, pmat, operator, scaling, limit, may_keep
                )
                if multigrid is not None:
                    describe(preconditioner, operator, multigrid)
                if has_space and not preconditioner.is_exact:
                    self._switch_sequence(scaling, collectives)
                if may_keep and (cause := self._keeper.complaint):
                    self._note_once(f"pc_refresh auto cannot act: {cause}")
                x = Iterate(solution, rhs, ksp.getInitialGuessNonzero(), operator)
                if self._keeper.doubts_guess:
                    x.drop_harmful_guess()
                solve = Solve(
                    ksp,
                    pc,
                    x,
                    operator,
                    scaling,
                    preconditioner,
                    space,
                    self._sized_settings,
                    self._keeper if may_keep else None,
                    multigrid,
                    self._detour if self.settings.fallback == "auto" else None,
                    has_space,
                    cleanup,
                )
                report = solve.run(ksp, self.last_solve.number + 1 if self.last_solve else 0)
                if solve.hindrance and not self.settings.monitor:
                    self._announcer.say(f"plain CG, since {solve.hindrance}")
                if solve.refusal and not self.settings.monitor:
                    self._announcer.say(solve.refusal)
                if solve.advice and self._announcer.is_new(f"failure {report.reason}"):
                    self._announcer.write(solve.advice)
        except BaseException:
            capi.unwind_solve(ksp, rhs)
            raise
        self.last_solve, self._notes = replace(report, notes=(*self._notes, *report.notes)), []
        if self.settings.monitor:
            PETSc.Sys.Print(
                "  " * ksp.getTabLevel() + f"  {ksp.getOptionsPrefix() or ''}{self.last_solve}",
                comm=self._comm,
            )

    def _note_once(self, note: str) -> None:
        if self._announcer.is_new(note):
            self._notes.append(note)
            if not self.settings.monitor:
                self._announcer.write(note)

    def reset(self, ksp: PETSc.KSP) -> None:
        """KSPReset: give up the solver's own space. A shared one lives on."""
        self.persistence.save_if_due()
        space = self._own_space
        if not space.is_transferred:
            if space.size:
                self._notes = ["space dropped: the KSP was reset"]
            space.clear(space.layout, len(space.basis))
        self._keeper.forget(ksp)
        self._detour = Detour()

    def attach(self, ksp: PETSc.KSP) -> None:
        _attached.add(ksp.handle)
        capi.support_norms_of_cg(ksp)

    def detach(self, ksp: PETSc.KSP) -> None:
        """The context goes: the KSP is destroyed, changes type, or gets a new context."""
        _attached.discard(ksp.handle)
        if self.is_rearming:
            return
        self._keeper.release(ksp)
        self.persistence.save_if_due()
