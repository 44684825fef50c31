"""What a KSP keeps between solves."""

from __future__ import annotations

import atexit
import copy
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.collectives import Collectives
from ..backend.database import Database
from ..backend.layout import Layout
from ..backend.likeness import distance
from ..backend.log import Kind, Log
from ..backend.owned import owned
from ..backend.signals import interrupts_deferred
from ..backend.threads import BlasLimit
from ..matrix.bodies import Bodies
from ..policy.budget import LARGE, MB, default_bound, watch_default_bound
from ..policy.ledger import Ledger, decisions_in
from ..preconditioner.interface import Context, ReusablePC
from ..preconditioner.recycled import multigrid_of
from ..preconditioner.users_pc import UsersPC
from ..report import SolveReport
from ..settings import OPTIONS, PREFIX, UNLIMITED, Settings
from ..solver.iterate import Iterate
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner
from ..solver.scaling import Scaling
from ..space.memory import require_memory
from ..space.recycled import RecycledSpace
from ..space.sharing import companion, note_use, shared_space
from ..storage.persistence import Persistence
from ..storage.recording import PC_OPTIONS, record_system
from ..truncation.eigensolvers import eigensolver_named
from .output_metric import attach_output_matrix
from .sizing import shared_out, within_budget
from .solve import Solve
from .transfer import transfer

FIRST_CAPACITY = 128  # of a space without a limit
MIN_WINDOW = 8  # columns for new directions

_attached: set[int] = set()  # handles of the KSPs that have one of our contexts
atexit.register(capi.outlive_python, _attached)


class Recycler:
    """One for each KSP, whatever contexts come and go."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm = comm
        self._own_space, self._own_ledger, self._is_ending = RecycledSpace(), Ledger(comm.rank == 0), False
        self._users_pc, self._log = UsersPC(), Log("PODRecycle", comm)
        self.is_rearming = False
        self._pc_options: dict[str, str] = {}
        self.persistence = Persistence(comm)
        self.last_solve: SolveReport | None = None
        self.configure({})

    def configure(self, given: Mapping[str, Any]) -> None:
        settings = Settings.from_options(given)
        self.eigensolver = eigensolver_named(settings.eigensolver).name
        self.given, self.settings, self._affordable = dict(given), settings, settings

    def read_options(self, ksp: PETSc.KSP, inherited: Mapping[str, Any]) -> None:
        database = Database(ksp)
        # Under -ksp_python_type PETSc has just made the context; the settings so far still hold.
        given = self.given if database.get("ksp_python_type") is None else {**inherited, **self.given}
        found = {name: value for name in OPTIONS if (value := database.get(PREFIX + name)) is not None}
        self.configure({**given, **found})
        self._users_pc.read_options(database)
        self._pc_options.update(database.peek(*PC_OPTIONS))  # a client may remove them before the solve
        for name in database.peek("ksp_cg_"):
            self._log.say(f"-{database.prefix}{name} belongs to PETSc's CG, and has no effect here")

    def _reusable(self, pc: PETSc.PC) -> ReusablePC:
        return multigrid_of(pc) or self._users_pc

    def set_up(self, ksp: PETSc.KSP) -> None:
        self.prepare(ksp)
        with owned(ksp.getPC()) as pc:
            self._reusable(pc).prepare(ksp, self.settings, self.space)

    def rearm(self, ksp: PETSc.KSP, context: object) -> None:
        if self._users_pc.wants_rearming:
            self.is_rearming = True
            try:
                self._users_pc.rearm(ksp, context)
            finally:
                self.is_rearming = self._users_pc.wants_rearming = False

    @property
    def space(self) -> RecycledSpace:
        name = self.settings.space
        return self._own_space if name is None else shared_space(self._comm, name)

    @property
    def ledger(self) -> Ledger:
        name = self.settings.space
        return self._own_ledger if name is None else companion(self._comm, name, Ledger, self._comm.rank == 0)

    def prepare(self, ksp: PETSc.KSP) -> None:
        """Fit the space to the operator, and refuse bad input before any work is done."""
        collectives, space, settings = Collectives(self._comm.tompi4py()), self.space, self.settings
        if space.busy:
            return
        if settings.space is not None:
            note_use(self._comm, settings.space, self)
        with ExitStack() as cleanup:
            matrix, _ = (cleanup.enter_context(owned(m)) for m in ksp.getOperators())
            layout, (rows, columns) = Layout.of_rows(matrix), matrix.getSize()
        if rows != columns:
            raise ValueError(f"PODRecycle needs a square matrix, not {rows} x {columns}")
        attach_output_matrix(ksp, settings.output_matrix, layout)
        self.persistence.prepare(space, settings, layout)
        if space.layout != layout:
            if space.layout:
                self._log.note("space dropped: new size or parallel layout")
            space.clear(layout)
        if settings.memory is None and (settings.is_size_given or not settings.adaptive):
            self._reserve(collectives)  # else the size waits for the PC's share of the budget

    @property
    def _sized_settings(self) -> Settings:
        waiting = len(self.space.sequences.waiting)
        return shared_out(self._affordable, waiting if self.settings.adaptive else 0)

    def _reserve(self, collectives: Collectives) -> None:
        space, capacity = self.space, self._sized_settings.capacity
        capacity = capacity if capacity < UNLIMITED else max(FIRST_CAPACITY, space.images.capacity)
        capacity = max(capacity, space.size + MIN_WINDOW)
        if capacity != space.images.capacity:
            if capacity > space.vectors.capacity:
                require_memory(2 * capacity, len(space.basis), space.layout.size, collectives)
            space.forget_images()
            collectives.everywhere(space.resize, capacity, space.size)

    def _switch_sequence(self, scaling: Scaling, collectives: Collectives) -> None:
        """Put the space of this matrix's sequence in place."""
        if self.settings.adaptive and scaling.signature is not None:
            track = self.space.sequences.follow(scaling.signature, partial(distance, collectives))
            self.space.switch(track, self._sized_settings.keep)
            self._reserve(collectives)

    def _watch_bodies(self, operator: Operator) -> None:
        """A projection would leave a loose part nearly right, where CG finds it wholly wrong and mends it."""
        if self.settings.adaptive and operator.diagonal is not None:
            bodies = copy.copy(self.space.bodies) or Bodies()  # a sequence that waits may have the same
            if bodies.have_multiplied(operator.matrix, operator.diagonal, operator.collectives):
                self.space.forget_vectors()
                self._log.note("space dropped: a part has come loose")
            self.space.note_bodies(bodies)

    def transfer(self, matrix: PETSc.Mat) -> None:
        transfer(self.space, matrix, Collectives(self._comm.tompi4py()))

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        collectives, log = Collectives(self._comm.tompi4py()), self._log
        try:
            with interrupts_deferred(), ExitStack() as cleanup:
                cleanup.callback(self._users_pc.release, ksp)
                cleanup.callback(log.end_solve)
                limit = cleanup.enter_context(BlasLimit().applied())
                cleanup.enter_context(np.errstate(all="ignore"))  # NaN and Inf become converged reasons
                self.prepare(ksp)
                is_nested = self.space.busy
                if not is_nested:
                    cleanup.enter_context(self.space.lent())
                matrix, pmat, pc = (
                    cleanup.enter_context(owned(o)) for o in (*ksp.getOperators(), ksp.getPC())
                )
                system, log.is_monitored = (matrix, pmat, rhs, solution, transposed), self.settings.monitor
                context = Context(ksp, pc, *system, self.settings, collectives, limit, log)
                if (folder := self.settings.record) is not None:
                    pc_options = {**self._pc_options, **Database(ksp).peek(*PC_OPTIONS)}
                    reuses_pc = self._users_pc.is_reused_by_program(ksp)
                    record_system(folder, ksp, *system, pc_options, reuses_pc)
                solve = self._new_solve(context, is_nested, cleanup)
                report, spent = solve.run(self.last_solve.number + 1 if self.last_solve else 0)
                self.ledger.add_work(spent, [*decisions_in(log), *report.notes], self.settings.summary)
                self.ledger.add_solve(report.iterations, report.reason, log, self.settings.space is None)
                if solve.gmres_vectors:  # a shorter basis might not converge, so it may exceed the bound
                    self._watch_default_bound(matrix, sum(spent.megabytes.values()) * MB)
                for failure in log.of(Kind.FAILURE):
                    log.say(failure, topic=f"failure {report.reason}")
        except BaseException:
            capi.unwind_solve(ksp, rhs)
            raise
        self.last_solve, self._is_ending = report, False
        if self.settings.monitor:
            PETSc.Sys.Print(
                "  " * ksp.getTabLevel() + f"  {ksp.getOptionsPrefix() or ''}{self.last_solve}",
                comm=self._comm,
            )

    def _watch_default_bound(self, matrix: PETSc.Mat, total: float) -> None:
        rows = matrix.getSize()[0]
        if rows >= LARGE and self.settings.memory is None and capi.is_tracked(matrix):
            bound = default_bound(rows, csr.stored_count(matrix), self._comm.size)
            watch_default_bound(self._log, "with GMRES a solve takes", total, bound, PREFIX + "memory")

    def _new_solve(self, context: Context, is_nested: bool, cleanup: ExitStack) -> Solve:
        reusable, collectives = self._reusable(context.pc), context.collectives
        state = reusable.begin(context)
        if not is_nested:
            self._affordable = within_budget(self.settings, context.matrix, state.own_bytes, collectives)
            self._reserve(collectives)
        operator = Operator(context, state, cleanup)
        scaling = Scaling(operator, context.pmat)
        if not (is_nested or state.is_exact):
            self._switch_sequence(scaling, collectives)
            self.space.note_method("".join(context.log.of(Kind.METHOD)))
            if reusable is self._users_pc:  # our own then builds coarse levels that see the part
                self._watch_bodies(operator)
        x = Iterate(operator, Preconditioner(context, reusable, state, operator))
        return Solve(x, scaling, self.space, is_nested, self._sized_settings, cleanup)

    def reset(self, ksp: PETSc.KSP) -> None:
        """KSPReset: give up the solver's own space. A shared one lives on."""
        self.persistence.save_if_due()
        space, self._is_ending = self._own_space, True  # KSPDestroy begins with a reset
        if not space.is_transferred:
            if space.size:
                self._log.note("space dropped: the KSP was reset")
            space.clear(space.layout)
        self._users_pc.forget(ksp)

    def attach(self, ksp: PETSc.KSP) -> None:
        _attached.add(ksp.handle)
        capi.support_norms_of_cg(ksp)

    def detach(self, ksp: PETSc.KSP) -> None:
        """The context goes: the KSP is destroyed, changes type, or gets a new context."""
        _attached.discard(ksp.handle)
        if self.is_rearming:
            return
        self._users_pc.release(ksp)
        self.persistence.save_if_due()
        if self._is_ending:
            self._own_ledger.release()
