"""The solver's interface for any PC but ours. Under `pc_refresh auto` it decides when that PC is set up.

KSPSolve sets the PC up before it calls the solver. The one thing of the solver's that runs earlier, on every
version, is its `setUp`, and only while the KSP counts as new. So `rearm` sets the KSP's type afresh after a
solve, the next `setUp` raises the PC's reuse flag, and the solve that follows lowers it again.
"""

from __future__ import annotations

import math
import time
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.database import Database
from ..backend.likeness import Drift
from ..backend.log import Kind
from ..backend.owned import owned
from ..backend.vectors import entries_of, image_under
from ..matrix.bodies import Bodies
from ..matrix.diagonal import diagonal_of
from ..policy.ageing import Part
from ..policy.controller import Controller
from ..policy.cost_model import SETUP_PER_FLOP, FactorSize, Prices
from ..policy.reuse import Progress
from ..settings import Settings
from ..space.recycled import RecycledSpace
from .interface import Cause, Context, Lag, Outcome, State
from .probe import Map, SmoothProbe

# These rewrite the system before the solver starts, so they must be current by then.
REWRITING_TYPES = ("bddc", "deflation", "eisenstat", "hpddm", "shell")
BORROWING_TYPES = ("pbjacobi", "vpbjacobi")  # they read memory that the Mat may free while it lives
# By how much the ratios of new to old diagonal entries may spread under a kept PC. Where the norm depends on
# the PC, an old one would change the meaning of the tolerance by that much, and by any common factor.
MAX_SPREAD, MAX_SPREAD_IN_PC_NORM = 1e3, 4.0
FACTOR_TYPES = ("cholesky", "lu")
FIRST_PRICES = Prices(iteration=1.0, values=15.0)  # only their ratio counts, until a set-up has been measured
USUAL_DIGITS = 9.0  # that a kept factor must gain, to end as far below the tolerance as a fresh one
UNKNOWN_CHANGE = 0.1  # of a matrix that does not give its diagonal
BUILT_FROM = ("podrecycle_amat", "podrecycle_pmat")
TRY_OURS = "`podrecycle compare` shows what RecycledGAMG would gain over this preconditioner."
OTHERS_GUESS = "a KSPGuess, or the program after its own KSPSetUp, forms the guess"


def _solution_version(ksp: PETSc.KSP) -> object:
    with owned(ksp.getSolution()) as solution:
        return capi.version_of(solution) if solution.handle else ()


def _identity(pc: PETSc.PC) -> object:
    return pc.handle, pc.getType(), id(pc.getPythonContext()) if pc.getType() == "python" else None


def _maps(context: Context) -> tuple[Map, Map]:
    """The product with the matrix that the PC stands for, and the PC's application."""
    matrix = context.pmat if capi.is_assembled(context.pmat) else context.matrix
    everywhere, lifted = context.collectives.everywhere, context.limit.lifted

    def precondition(values: Array) -> Array:
        with owned(matrix.createVecLeft()) as source, owned(matrix.createVecRight()) as target:
            source.setArray(values.astype(PETSc.ScalarType))
            everywhere(lifted(context.pc.apply), source, target)
            return entries_of(target)

    return lambda values: everywhere(lifted(image_under), matrix, values), precondition


def _drop_harmful_guess(context: Context) -> None:
    """A KSPGuess that has missed a new matrix may leave a larger residual than no guess would."""
    multiply = context.matrix.multTranspose if context.transposed else context.matrix.mult
    with owned(context.rhs.duplicate()) as residual:
        context.collectives.everywhere(context.limit.lifted(multiply), context.solution, residual)
        residual.axpy(-1.0, context.rhs)
        if residual.norm() > context.rhs.norm():
            context.solution.zeroEntries()
    context.log.products += 1


class UsersPC:
    """Knows for which matrix the PC was built. The methods are collective."""

    def __init__(self) -> None:
        self._is_holding = self._has_matrices = self._had_guess = self._doubts_guess = False
        self.wants_rearming = False
        self._logs: Array | None = None  # of the present matrix's diagonal
        self._built_logs: Array | None = None
        self._probe: SmoothProbe | None = None
        self._bodies, self._has_new_bodies = Bodies(), False
        self._was_applied = False  # the old PC, since the matrix is new
        self._built_for: object = None
        self._built_pc: object = None
        self._is_owed = False  # a set-up was asked for, and left out
        self._guess_before: object = None
        self._trusts_guess: bool | None = None
        self.controller, self._state, self._prices = Controller(), State(), FIRST_PRICES
        self._contraction, self._is_exact = 1.0, False  # of the PC when it was new

    def read_options(self, database: Database) -> None:
        if database.peek("ksp_guess_type", "ksp_fischer_guess"):
            self._trusts_guess = False

    def _find_obstacle(self, ksp: PETSc.KSP, pc: PETSc.PC) -> str | None:
        kind = pc.getType()
        if kind in REWRITING_TYPES + BORROWING_TYPES:
            return f"a PC of type {kind} must follow its matrix"
        if kind == "python" and hasattr(pc.getPythonContext(), "preSolve"):
            return "a PC with a preSolve must follow its matrix"
        if ksp.getInitialGuessKnoll():
            return "-ksp_knoll needs the current PC"
        if capi.scales_diagonal(ksp):
            return "-ksp_diagonal_scale rewrites the matrix"
        if capi.dm_computes_system(pc):
            return "the KSP's DM computes the operator or the guess"
        return OTHERS_GUESS if self._trusts_guess is False else None

    def prepare(self, ksp: PETSc.KSP, settings: Settings, space: RecycledSpace) -> None:
        """Keep PETSc from setting the PC up."""
        if settings.pc_refresh != "auto":
            return
        # Under the flag a KSPGuess would miss a new matrix. PETSc cannot be asked whether there is one, so
        # a nonzero guess is trusted once a solve has shown that nothing wrote to x after this point.
        has_guess = self._had_guess = ksp.getInitialGuessNonzero()
        self._guess_before = _solution_version(ksp)
        with owned(ksp.getPC()) as pc:
            may_hold = self._built_pc == _identity(pc) and not self._find_obstacle(ksp, pc)
        if may_hold and (self._trusts_guess or not has_guess) and not capi.is_reused(ksp):
            capi.set_reused(ksp, True)
            self._is_holding = True

    def _review(self, ksp: PETSc.KSP, pc: PETSc.PC, is_new: bool) -> str | None:
        """What has happened since `prepare`? Returns why the PC cannot be kept for this solve."""
        before, self._guess_before = self._guess_before, None
        is_first = self._built_for is None
        if before is not None and (self._had_guess or ksp.getInitialGuessNonzero()):
            if before == _solution_version(ksp):
                self._trusts_guess = self._trusts_guess is not False
            elif not is_first:
                self._trusts_guess = False
                self._doubts_guess = self._doubts_guess or self._is_holding
        was_overruled = self._is_holding and not capi.is_reused(ksp)
        self._is_holding = self._is_holding and not was_overruled
        obstacle = self._find_obstacle(ksp, pc)
        self.wants_rearming = not obstacle
        return obstacle or ("the program's own KSPSetUp came first" if was_overruled and is_new else None)

    def is_reused_by_program(self, ksp: PETSc.KSP) -> bool:
        return capi.is_reused(ksp) and not self._is_holding

    def release(self, ksp: PETSc.KSP) -> None:
        if self._is_holding:
            capi.set_reused(ksp, False)
            self._is_holding = False

    def begin(self, context: Context) -> State:
        ksp, pc, collectives, log = context.ksp, context.pc, context.collectives, context.log
        may_lag, self.wants_rearming = context.settings.pc_refresh == "auto", False
        is_new = bool(collectives.sum(capi.version_of(context.pmat) != self._built_for)[0])
        if may_lag and (obstacle := self._review(ksp, pc, is_new)):
            log.warn_once(f"pc_refresh auto cannot act: {obstacle}")
        if self._doubts_guess and ksp.getInitialGuessNonzero():
            _drop_harmful_guess(context)
        source = next(filter(capi.is_assembled, (context.matrix, context.pmat)), None) if may_lag else None
        self._logs, self._has_new_bodies = None, False
        if source is not None:
            self._logs = (diagonal := diagonal_of(source, collectives)).logs
            self._has_new_bodies = self._bodies.have_multiplied(source, diagonal, collectives)
        self._is_factor = pc.getType() in FACTOR_TYPES and context.pmat.handle == context.matrix.handle
        self._lost = self._set_up_flops = 0.0
        self._was_rebuilt = self._was_renewed = self._awaits_set_up = False
        log.drop_standing()
        log.add(Kind.METHOD, pc.getType())
        log.add(Kind.SET_UP_TIP, TRY_OURS)
        log.add(Kind.ITERATION_TIP, TRY_OURS)
        log.pc_bytes, lag = 0.0, None
        if self._is_holding:
            lag = self._lag(context) if is_new else None
            self._is_owed, self._awaits_set_up = is_new, is_new and lag is None
        elif self._built_for is None or not capi.is_reused(ksp):
            if is_new:  # older PETSc waits for the first application, which CG makes and we may not
                collectives.everywhere(context.limit.lifted(pc.setUp))
                log.add(Kind.BUILT, "preconditioner", "PETSc set it up for a new matrix")
            self._note_built(context)
            self._was_rebuilt = is_new
        else:  # the user reuses the PC, and counts on the last set-up that was asked for
            self._awaits_set_up = self._is_owed
        is_current = not is_new or self._was_rebuilt or self._awaits_set_up
        self._state = State(is_exact=self._is_factor and is_current, lag=lag)
        return self._state

    def _lag(self, context: Context) -> Lag | None:
        """None if the old PC may not serve the new matrix."""
        drift = None
        if self._logs is not None and self._built_logs is not None:
            drift = Drift(self._logs, self._built_logs, context.collectives)
        self.controller.note_matrix(UNKNOWN_CHANGE if drift is None else drift.spread)
        if self.controller.is_due or self._has_new_bodies or not self._still_suits(context.ksp, drift):
            return None
        self._was_applied = True
        return (
            Lag(self._contraction, drift)
            if self._probe and self._probe.still_suits(*_maps(context))
            else None
        )

    def is_overdue(self, progress: Progress) -> bool:
        return self._state.lag is not None and self.controller.is_overdue(progress)

    def refresh(self, context: Context, cause: Cause, progress: Progress) -> State | None:
        ksp, was_lagged = context.ksp, self._state.lag is not None
        if not (self._awaits_set_up or (was_lagged and cause is not Cause.FIRST_APPLICATION)):
            return None
        if was_lagged:
            self._lost = self.controller.note_abandoned(progress)
        self.release(ksp)
        if self._was_applied:  # a Chebyshev smoother would keep the bounds that it found with the old PC
            context.pmat.stateIncrease()
        before, start, is_reused = PETSc.Log.getFlops(), time.perf_counter(), capi.is_reused(ksp)
        capi.set_reused(ksp, False)
        try:
            for set_up in (context.pc.setUp, ksp.setUpOnBlocks):
                context.collectives.everywhere(context.limit.lifted(set_up))
        finally:
            capi.set_reused(ksp, is_reused)
        self._note_built(context)
        self._set_up_flops = PETSc.Log.getFlops() - before
        self._was_rebuilt, self._was_renewed, self._awaits_set_up = True, was_lagged, False
        self._state = State(is_exact=self._is_factor)
        why = "the old one failed within the solve" if was_lagged else "the old one no longer pays"
        context.log.add(Kind.BUILT, "preconditioner", why)
        context.log.set_up_seconds += time.perf_counter() - start
        return self._state if was_lagged else None

    def end(self, context: Context, outcome: Outcome) -> float:
        controller, progress = self.controller, outcome.progress
        if context.settings.pc_refresh != "auto":
            return 0.0
        if self._was_rebuilt:
            if self._is_exact != self._state.is_exact:
                controller.note_closed(self._state.is_exact)
            self._is_exact, self._prices = self._state.is_exact, self._price(context, outcome) or self._prices
            controller.note_built(Part.VALUES, self._prices, 0.0, None)
            if outcome.contraction is not None and not self._was_renewed:
                self._contraction = outcome.contraction
        if not outcome.applications:
            return 0.0
        return self._lost + controller.note_solve(
            progress._replace(digits=USUAL_DIGITS) if self._is_exact else progress
        )

    def _price(self, context: Context, outcome: Outcome) -> Prices | None:
        """None if the PC does not tell. The flops that factorisations log are far off."""
        collectives = context.collectives
        if self._state.is_exact:
            with owned(context.pc.getFactorMatrix()) as factor:
                own = collectives.is_root * factor.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            entries, product = collectives.sum(own, outcome.product_flops)
            size = FactorSize(context.matrix.getSize()[0], entries, package=context.pc.getFactorSolverType())
            return Prices(size.iteration(product), values=size.factorisation)
        flops, iteration = collectives.sum(self._set_up_flops)[0], outcome.iteration_cost()
        return Prices(iteration, values=SETUP_PER_FLOP * flops) if flops > iteration / 10 else None

    @staticmethod
    def _still_suits(ksp: PETSc.KSP, drift: Drift | None) -> bool:
        least, most = (0.0, 0.0) if drift is None else drift.extremes
        if ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED:
            return most - least <= math.log(MAX_SPREAD)
        return max(most, 0) - min(least, 0) <= math.log(MAX_SPREAD_IN_PC_NORM)

    def _note_built(self, context: Context) -> None:
        pc, may_keep, self._built_logs = context.pc, context.settings.pc_refresh == "auto", self._logs
        is_new = (capi.version_of(context.pmat), _identity(pc)) != (self._built_for, self._built_pc)
        if not self.wants_rearming:
            self._probe = None
        elif context.collectives.sum(is_new)[0] or self._probe is None:
            scales = np.ones(context.matrix.getLocalSize()[0]) if self._logs is None else np.exp(self._logs)
            self._probe = SmoothProbe(scales, *_maps(context), context.collectives)
        self._was_applied = False
        self._built_for, self._built_pc, self._is_owed = capi.version_of(context.pmat), _identity(pc), False
        if not (may_keep or self._has_matrices):
            return
        self._has_matrices = may_keep
        with ExitStack() as cleanup:
            # Parts of a PC borrow the matrices' memory, so these live as long as it may serve.
            for name, matrix in zip(BUILT_FROM, pc.getOperators()):
                cleanup.enter_context(owned(matrix))
                pc.compose(name, matrix if may_keep else None)

    def forget(self, ksp: PETSc.KSP) -> None:
        """KSPReset."""
        self.release(ksp)
        self._built_for = self._built_pc = self._built_logs = self._probe = None
        self._bodies = Bodies()
        self.controller, self._state, self._prices = Controller(), State(), FIRST_PRICES
        self._is_owed, self._contraction, self._is_exact = False, 1.0, False
        with owned(ksp.getPC()) as pc:
            for name in BUILT_FROM:
                pc.compose(name, None)

    @staticmethod
    def rearm(ksp: PETSc.KSP, context: object) -> None:
        """Have the next KSPSolve call `setUp`. It destroys and creates the context's part of the KSP."""
        accepts_negative_curvature = capi.accepts_negative_curvature(ksp)
        ksp.setType("preonly")
        ksp.setType("python")
        ksp.setPythonContext(context)
        ksp.getNormType()  # settles the default norm again, for -ksp_view
        if accepts_negative_curvature:
            capi.accept_negative_curvature(ksp)
