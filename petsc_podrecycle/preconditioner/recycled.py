"""What a PC of type RecycledGAMG keeps, whatever contexts come and go, and which path it runs.

Only `set_up` changes the operator. Whoever wants a change asks PETSc for a PCSetUp.
"""

from __future__ import annotations

import atexit
import math
import time
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..amg.gamg import GamgOptions
from ..backend import capi, csr, events
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.database import Database
from ..backend.layout import Layout
from ..backend.log import Log, with_attempts
from ..backend.owned import owned
from ..backend.signals import deliver_interrupt, interrupts_deferred
from ..direct.packages import Form, is_offered, package_for
from ..direct.solver import USERS_OPTIONS
from ..matrix.fields import labels_from
from ..matrix.modes import count_modes, lending, rigid_body_modes
from ..policy.ageing import REBUILT, Part
from ..policy.budget import (
    FOOTPRINT,
    LARGE,
    LEAST_COLUMNS,
    MB,
    Budget,
    default_bound,
    solver_bytes,
    watch_default_bound,
)
from ..policy.controller import Controller
from ..policy.interleaving import Interleaving
from ..policy.ledger import APPLICATIONS, SET_UP, Ledger, Spent, decisions_in
from ..policy.reuse import Progress
from ..settings import MULTIGRID_PREFIX, PREFIX, MultigridSettings, Settings
from ..space.block import SCALAR
from ..space.recycled import RecycledSpace
from ..space.sharing import companion
from .given import holds_schur_complement, labels_of, modes_of
from .interface import Cause, Context, Outcome, State
from .method import Broken, Built, Request
from .pool import Lease, Pool
from .selector import Selector

# With a fixed count of steps these are linear operators, on which an enclosing solver may rely.
STATIONARY = ("chebyshev", "preonly", "richardson")
# These need a symmetric and positive preconditioner.
SYMMETRIC = ("cg", "cr", "groppcg", "minres", "pipecg", "pipecr", "symmlq")

_by_handle: dict[int, RecycledPC] = {}
atexit.register(capi.outlive_python, _by_handle)
_take_coordinates = capi.coordinates_callback(
    lambda handle, points: _by_handle[handle].set_coordinates(points)
)


def multigrid_of(pc: PETSc.PC) -> RecycledPC | None:
    return _by_handle.get(pc.handle)


class RecycledPC:
    """The methods are collective."""

    def __init__(self, pc: PETSc.PC) -> None:
        comm, self._handle = pc.getComm(), pc.handle
        self._collectives, self._log = Collectives(comm.tompi4py()), Log("RecycledGAMG", comm)
        self.settings, self.gamg, self.lease = MultigridSettings(), GamgOptions(), Lease(comm)
        self._finalizer: weakref.finalize[[], RecycledPC] | None = None
        self._direct_options: dict[str, str] = {}
        self._version: object = None  # of the matrix of the last set-up
        self.broken: str | None = None
        self._has_own_solver = self._has_fallback = False  # PODRecycle is the KSP; it has `fallback auto`
        self._of_solver = Settings()
        self._space: Callable[[], RecycledSpace | None] = lambda: None
        self._is_mid_solve = False
        self._coordinates: Array | None = None
        self._fields: list[Array] | None = None
        self._must_be_symmetric = False  # for the KSP of the last solve
        self._has_built = self._has_served = self._is_inner = False
        self._first_rho = self._last_rho = 0.0
        self._applications = 0
        self._is_measured = False  # by the solver
        self._ledger = Ledger(comm.rank == 0, "RecycledGAMG")  # with this rank's times

    def configure(self, given: Mapping[str, Any]) -> None:
        settings = self.settings.updated(given)
        if (package := settings.coarse_solver) is not None and not is_offered(package):
            raise ValueError(f"-{MULTIGRID_PREFIX}coarse_solver {package}: this PETSc was built without it")
        ranks = self._collectives.comm.size
        if min(settings.coarse_ranks, ranks) > 1 and not (package in (None, "mumps") and is_offered("mumps")):
            raise ValueError(f"-{MULTIGRID_PREFIX}coarse_ranks above 1 needs MUMPS as the coarse solver")
        if settings.factor == "always" and package_for(Form.CHOLESKY, ranks) is None:
            raise ValueError(
                f"-{MULTIGRID_PREFIX}factor always needs a PETSc with {'CHOLMOD or ' * (ranks == 1)}MUMPS"
            )
        self.settings = settings

    def read_options(self, pc: PETSc.PC) -> None:
        """Those for GAMG and the direct solver are remembered, since a client may remove them."""
        self.gamg.read_options(pc)
        self._read_direct_options(pc)

    def _read_direct_options(self, pc: PETSc.PC) -> None:
        database = Database(pc)
        self._direct_options |= {name: database.get(name) or "" for name in database.peek(*USERS_OPTIONS)}

    def attach(self, pc: PETSc.PC) -> None:
        _by_handle[pc.handle] = self
        if self._finalizer is None:
            # The PC holds this object for a next context, and so drops it on all ranks at once.
            self._finalizer = weakref.finalize(self, self.lease.end)
            self._finalizer.atexit = False
        capi.compose_function(pc, "PCSetCoordinates_C", _take_coordinates)

    def detach(self, pc: PETSc.PC) -> None:
        del _by_handle[pc.handle]
        capi.compose_function(pc, "PCSetCoordinates_C", None)
        if not capi.has_function(pc, "PCPythonSetType_C"):  # it is destroyed, or gets another type
            self.reset()
            self._ledger.release()
            if self._finalizer is not None:  # it could run when the communicator is gone
                self._finalizer.detach()
            self._finalizer = None

    def set_coordinates(self, points: Array) -> None:
        self._coordinates = points

    def set_fields(self, fields: list[Array]) -> None:
        self._fields, self._has_built = fields, False
        self.lease.end()
        capi.forget_set_up(self._handle)

    def reset(self) -> None:
        self.lease.end()
        self._has_built, self._coordinates = False, None

    @property
    def selector(self) -> Selector:
        return self.lease.pool.current

    @property
    def is_set_up(self) -> bool:
        return self._has_built and not self.lease.was_lost

    def set_up(self, pc: PETSc.PC) -> None:
        self._has_built = self._has_served = False
        self.broken, start = None, time.perf_counter()
        self._log.drop_standing()
        told, self._log.abandoned, earlier = decisions_in(self._log), {}, self._log.abandoned
        try:
            with interrupts_deferred(), ExitStack() as cleanup:
                operator, matrix = (cleanup.enter_context(owned(each)) for each in pc.getOperators())
                cleanup.enter_context(np.errstate(all="ignore"))
                with events.PC_UPDATE:
                    self._build(pc, operator, matrix)
            self._has_built = True
        except Broken as cause:
            self.broken = str(cause)
        finally:
            if not self._has_built:  # PETSc has already noted this matrix as done
                capi.forget_set_up(self._handle)
            capi.set_failed(pc, self.broken is not None)
            seconds, abandoned = time.perf_counter() - start, self._log.abandoned
            self._log.set_up_seconds += seconds
            self._log.abandoned = with_attempts(earlier, abandoned)
        if self.settings.summary:
            megabytes = {"preconditioner": self._collectives.sum(self._own_bytes)[0] / MB}
            decisions = [each for each in decisions_in(self._log) if each not in told]
            self._ledger.add_work(Spent({SET_UP: seconds}, megabytes, abandoned), decisions, True)

    def _sequences_of_space(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> Interleaving | None:
        space = self._space()
        if space is None or operator.handle != matrix.handle or (space.busy and not self._is_mid_solve):
            return None
        return space.sequences if space.layout == Layout.of_rows(matrix) else None

    def _build(self, pc: PETSc.PC, operator: PETSc.Mat, pmat: PETSc.Mat) -> None:
        collectives, (rows, columns), modes = self._collectives, pmat.getSize(), None
        if rows != columns:
            raise ValueError(f"RecycledGAMG needs a square matrix, not {rows} x {columns}")
        given_modes = collectives.attempt(count_modes, pmat) or 0
        if collectives.sum(capi.is_assembled(pmat) and not pmat.isAssembled())[0]:
            raise ValueError(
                "RecycledGAMG got a matrix with values that are not assembled: call MatAssemblyEnd"
            )
        self.lease.renew()
        if self._version is None:
            self._read_direct_options(pc)
        is_for_cg = self._has_own_solver and not self._has_fallback
        matrix = operator if not is_for_cg and holds_schur_complement(pmat, operator, collectives) else pmat
        if self._coordinates is not None and rows:
            modes = rigid_body_modes(self._coordinates, matrix, collectives)
        elif matrix is not pmat or matrix.getType() == "nest":
            modes = modes_of((pmat, operator), collectives)
        labels = self._fields and labels_from(self._fields, matrix, "set_fields", collectives)
        with csr.as_aij(matrix, or_blocked=True) as stored, lending(modes, stored):
            request = Request(
                pc,
                self.settings,
                self.gamg,
                self._direct_options,
                given_modes if modes is None else modes.shape[1],
                self._has_own_solver,
                self._has_fallback,
                self._budget(matrix),
                self._log,
                get_labels=lambda: labels or labels_of(pc, matrix, collectives),
                pmat=None if matrix is pmat else pmat,
                must_be_symmetric=self._must_be_symmetric,
            )
            try:
                with collectives.failing_together():
                    self.lease.pool.update(stored, request, self._sequences_of_space(operator, matrix))
                    deliver_interrupt()
            except Broken:
                raise
            except BaseException:
                capi.align_tags(pc)
                self.selector.close()  # it may be half built
                raise
        self._version, found = capi.version_of(matrix), self.selector.inspection
        if labels and found and found.is_second is None:
            cause = f"-{PREFIX}fallback is none" if is_for_cg else "one method takes this matrix whole"
            self._log.say(f"set_fields has no effect, since {cause}")
        if rows >= LARGE and not request.budget.option and capi.is_tracked(matrix):
            self._watch_default_bound(matrix)

    @property
    def _own_bytes(self) -> float:
        return self.selector.built.own_bytes + self.lease.pool.waiting_bytes

    def _watch_default_bound(self, matrix: PETSc.Mat) -> None:
        rows = matrix.getLocalSize()[0]
        total, bound = self._collectives.sum(
            self._own_bytes + solver_bytes(rows, 2 * LEAST_COLUMNS) * self._has_own_solver,
            default_bound(rows, csr.own_count(matrix) * (1 + ("sbaij" in matrix.getType())), 1),
        )
        watch_default_bound(self._log, "this matrix takes", total, bound, MULTIGRID_PREFIX + "memory")

    def _budget(self, matrix: PETSc.Mat) -> Budget:
        """Our own, or what the solver's leaves, whichever is less on the neediest rank."""
        budgets, rows = [], matrix.getLocalSize()[0]
        if self.settings.memory is not None:
            budgets.append(Budget(MULTIGRID_PREFIX + "memory", MB * self.settings.memory, FOOTPRINT.fixed))
        if (memory := self._of_solver.memory) is None:
            return budgets[0] if budgets else Budget()
        settings, limit, space = self._of_solver, MB * memory, self._space()
        columns = LEAST_COLUMNS if settings.adaptive else settings.capacity
        taken = solver_bytes(rows, 2 * columns + LEAST_COLUMNS * self._has_fallback, SCALAR)
        if self._is_mid_solve and space is not None:  # it cannot shrink now, but left us what we have
            in_use = solver_bytes(
                rows, 2 * space.vectors.capacity + settings.restart * self._has_fallback, SCALAR
            )
            taken = min(in_use, limit - self._own_bytes - 1)
        budgets.append(Budget(PREFIX + "memory", limit, taken))
        least = min(
            budgets, key=lambda each: each.limit - self._collectives.extremes(np.array([each.taken]))[1]
        )

        def make_room(spare: float) -> None:
            spare += (limit - taken) - (least.limit - least.taken)
            more = self._collectives.extremes(np.array([max(spare, 0) / SCALAR / max(rows, 1)]))[0]
            if space is not None and not self._is_mid_solve:
                space.shrink(2 * columns + int(more))

        return least._replace(make_room=make_room)

    def require_set_up(self, pc: PETSc.PC) -> None:
        """PETSc does not know that a hierarchy was handed on, nor try again while it reuses the PC."""
        if not self.is_set_up:
            self.set_up(pc)

    def apply(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec, transposed: bool = False) -> None:
        self.require_set_up(pc)
        if self.broken:
            target.set(np.inf)
        else:
            start = time.perf_counter()
            with events.PC_APPLY:
                self.selector.method.apply(source, target, transposed)
            if self.settings.summary:
                self._ledger.add_work(Spent({APPLICATIONS: time.perf_counter() - start}, {}, {}), (), True)
            if not self._is_measured and not self.selector.is_last_resort:
                with source.getBuffer(readonly=True) as residual, target.getBuffer(readonly=True) as result:
                    self._last_rho = float(residual @ result)
            self._first_rho = self._first_rho if self._applications else self._last_rho
            self._applications += 1

    # Around a solve.

    def before_solve(self, ksp: PETSc.KSP) -> None:
        self._applications, self._is_measured, self._is_inner = 0, False, capi.is_inner(ksp)
        self.lease.is_busy = True
        was_symmetric, self._must_be_symmetric = self._must_be_symmetric, ksp.getType() in SYMMETRIC
        found = self.selector.inspection
        if was_symmetric != self._must_be_symmetric and found and (found.has_constraints or found.symmetry):
            self._has_built = False  # a set-up does not know its KSP, so the first application repeats it

    def after_solve(self, ksp: PETSc.KSP) -> None:
        self.lease.is_busy = self._is_inner
        if self.settings.summary:
            self._ledger.add_solve(ksp.getIterationNumber(), ksp.getConvergedReason(), self._log)
        if not self.is_set_up:
            return
        selector, is_stationary = self.selector, ksp.getType() in STATIONARY
        if not self._is_measured and self._applications:
            first, last = self._collectives.sum(self._first_rho, self._last_rho)
            digits = math.log10(first / last) / 2 if first > last > 0 else 0.0
            if selector.is_direct and not is_stationary:
                selector.note_solve(Progress(max(0, ksp.getIterationNumber() - 1), digits))
            elif not selector.is_direct and digits > 0:
                selector.note_solve(Progress(self._applications - 1, digits))
        limit = self.settings.rebuild_above
        if limit is not None and ksp.getIterationNumber() > limit:
            self.controller.request_rebuild(f"a solve took more than {limit} iterations")
        # A fresh factor that needs more steps suggests values that changed without a set-up.
        is_doubtful = selector.built.state.is_exact and ksp.getIterationNumber() > 2
        if (self.controller.is_due or is_doubtful) and not self._is_inner and not is_stationary:
            capi.forget_set_up(self._handle)  # the next matrix may be this one
        self._log.end_solve()

    def rebuild(self) -> None:
        """At the user's request."""
        self.controller.request_rebuild("the program asked for it")
        if self._is_inner:
            self._log.say("rebuild() waits for the next matrix, since an enclosing solve may be running")
        elif not self.lease.is_busy:
            self._has_built = False
            capi.forget_set_up(self._handle)

    # The interface for PODRecycle.

    @property
    def controller(self) -> Controller:
        return self.selector.controller

    def prepare(self, ksp: PETSc.KSP, settings: Settings, space: RecycledSpace) -> None:
        self._has_own_solver, self._has_fallback, comm = True, settings.fallback == "auto", ksp.getComm()
        self._of_solver, self._space = settings, weakref.ref(space)
        if settings.space is not None:
            self.lease.offer(companion(comm, settings.space, Pool, comm))

    def begin(self, context: Context) -> State:
        """What was learned since the last solve is not tested here, since this solve's check will test it."""
        context.pc.setUp()  # older PETSc waits for the first application
        self.require_set_up(context.pc)
        self._is_measured = True
        may_change, state = not (self._is_inner or capi.is_reused(context.ksp)), self._state(context)
        is_doubted = self._has_served or context.ksp.getNormType() == PETSc.KSP.NormType.NONE
        if is_doubted and (found := state.inspection) and (state.fast_copy or not found.is_plain):
            if not found.still_describes(context.matrix, self._collectives):
                self._version = ()
                if may_change:
                    self._set_up_again(context.pc)
                state = self._state(context)
            context.log.products += 1
        self._has_served, self._may_change = True, may_change and self.is_set_up
        self._may_rebuild = self._may_change
        return state

    def _state(self, context: Context) -> State:
        built, log = self.selector.built if self.is_set_up else Built(), context.log
        log.take(self._log)
        if context.settings.pc_refresh == "auto":
            log.warn_once("pc_refresh auto cannot act: RecycledGAMG decides for itself what to rebuild")
        log.pc_bytes = built.own_bytes + self.lease.pool.waiting_bytes
        state = built.state._replace(
            own_bytes=log.pc_bytes - built.factor_bytes * (not context.settings.memory)
        )
        if not self.is_set_up or self._collectives.sum(self._version != capi.version_of(context.matrix))[0]:
            return state._replace(is_exact=False, fast_copy=None)
        return state._replace(inspection=self.selector.inspection)

    def _set_up_again(self, pc: PETSc.PC, is_mid_solve: bool = False) -> None:
        self._may_rebuild, self._applications, self._is_mid_solve = False, 0, is_mid_solve
        capi.forget_set_up(self._handle)
        try:
            self._collectives.everywhere(pc.setUp)
        finally:
            self._is_mid_solve = False

    def is_overdue(self, progress: Progress) -> bool:
        return self._may_rebuild and self.controller.is_overdue(progress)

    def refresh(self, context: Context, cause: Cause, progress: Progress) -> State | None:
        has_changed = False
        if cause is Cause.STALL:
            while (
                not has_changed and self._may_change and self.is_set_up and self.selector.escalate(progress)
            ):
                has_changed = self._changes_within_solve(context.pc)
        elif cause is not Cause.FIRST_APPLICATION:
            is_search = self.controller.would_search(progress)
            self.controller.note_abandoned(progress)
            has_changed = self._changes_within_solve(context.pc) or not is_search or progress.in_fallback
            self._may_rebuild = is_search and self.is_set_up
        context.log.take(self._log)
        return self._state(context) if has_changed else None

    def _changes_within_solve(self, pc: PETSc.PC) -> bool:
        name, before = self.selector.name, self.selector.built
        self._set_up_again(pc, is_mid_solve=True)
        built = self.selector.built
        has_new_region = Part.REGION in built.parts and built.has_region_moved is not None
        is_other = name != self.selector.name or before.state.prices != built.state.prices
        return is_other or has_new_region or bool(built.parts & REBUILT) or not self.is_set_up

    def end(self, context: Context, outcome: Outcome) -> float:
        progress = outcome.progress
        if self.selector.is_direct:  # the stopping rule's own applications weigh here
            progress = progress._replace(steps=max(0, self._applications - 1))
        return self.selector.note_solve(progress) if self.is_set_up else 0.0

    def view(self) -> list[str]:
        if self.broken:
            return [f"failed, since {self.broken}"]
        if not self.is_set_up:
            return ["not set up"]
        return self.selector.view()
