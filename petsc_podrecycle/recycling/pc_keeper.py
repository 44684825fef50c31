"""Lets `pc_refresh auto` decide when the user's PC is set up, through PETSc's public calls alone.

KSPSolve sets the PC up before it calls the solver. The one thing of the solver's that runs earlier, on every
version, is its `setUp`, and only while the KSP counts as new. So `rearm` sets the KSP's type afresh after a
solve, the next `setUp` raises the PC's reuse flag, and the solve that follows lowers it again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.database import Database
from ..backend.likeness import Drift
from ..backend.owned import owned
from ..backend.threads import BlasLimit
from ..policy.renewal import Renewal
from ..preconditioner.recycled import multigrid_of
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner
from ..solver.scaling import Scaling

# These rewrite the system before the solver starts, so they must be current by then.
REWRITING_TYPES = ("bddc", "deflation", "eisenstat", "hpddm", "shell")
BORROWING_TYPES = ("pbjacobi", "vpbjacobi")  # they read memory that the Mat may free while it lives
# By how much the ratios of new to old diagonal entries may spread under a kept PC. Where the norm depends on
# the PC, an old one would change the meaning of the tolerance by that much, and by any common factor.
MAX_SPREAD, MAX_SPREAD_IN_PC_NORM = 1e3, 4.0
FACTOR_TYPES = ("cholesky", "lu")
FIRST_PRICE = 15.0  # of a set-up, in iterations, until one has been counted
UNKNOWN_CHANGE = 0.1  # of a matrix that does not give its diagonal
BUILT_FROM = ("podrecycle_amat", "podrecycle_pmat")
OTHERS_GUESS = "a KSPGuess, or the program after its own KSPSetUp, forms the guess"


def _solution_version(ksp: PETSc.KSP) -> object:
    with owned(ksp.getSolution()) as solution:
        return capi.version_of(solution) if solution.handle else ()


def _identity(pc: PETSc.PC) -> object:
    return pc.handle, pc.getType(), id(pc.getPythonContext()) if pc.getType() == "python" else None


class PCKeeper:
    """Knows for which matrix the PC was built. The methods are collective."""

    def __init__(self) -> None:
        self._is_holding = self._has_matrices = False
        self.obstacle: str | None = None  # why the PC cannot be kept
        self.complaint: str | None = None  # why it could not be kept for this solve
        self._had_guess = False
        self._built_logs: Array | None = None
        self.doubts_guess = False  # a KSPGuess has missed a new matrix
        self._built_for: object = None
        self._built_pc: object = None
        self._is_owed = False  # a set-up was asked for, and left out
        self._guess_before: object = None
        self._trusts_guess: bool | None = None
        self.renewal = Renewal(FIRST_PRICE)
        self.fresh_contraction = 1.0  # of ‖r‖ in one iteration, with a new PC

    def read_options(self, database: Database) -> None:
        if database.peek("ksp_guess_type", "ksp_fischer_guess"):
            self._trusts_guess = False

    def _find_obstacle(self, ksp: PETSc.KSP, pc: PETSc.PC) -> str | None:
        kind = pc.getType()
        if kind in REWRITING_TYPES + BORROWING_TYPES:
            return f"a PC of type {kind} must follow its matrix"
        if multigrid_of(pc):
            return "RecycledGAMG decides for itself what to rebuild"
        if kind == "python" and hasattr(pc.getPythonContext(), "preSolve"):
            return "a PC with a preSolve must follow its matrix"
        if ksp.getInitialGuessKnoll():
            return "-ksp_knoll needs the current PC"
        if capi.scales_diagonal(ksp):
            return "-ksp_diagonal_scale rewrites the matrix"
        if capi.dm_computes_system(pc):
            return "the KSP's DM computes the operator or the guess"
        return OTHERS_GUESS if self._trusts_guess is False else None

    def hold(self, ksp: PETSc.KSP) -> None:
        """In the KSP's `setUp`: keep PETSc from setting the PC up."""
        # Under the flag a KSPGuess would miss a new matrix. PETSc cannot be asked whether there is one, so
        # a nonzero guess is trusted once a solve has shown that nothing wrote to x after this point.
        has_guess = self._had_guess = ksp.getInitialGuessNonzero()
        self._guess_before = _solution_version(ksp)
        with owned(ksp.getPC()) as pc:
            may_hold = self._built_pc == _identity(pc) and not self._find_obstacle(ksp, pc)
        if may_hold and (self._trusts_guess or not has_guess) and not capi.is_reused(ksp):
            capi.set_reused(ksp, True)
            self._is_holding = True

    def _review(self, ksp: PETSc.KSP, pc: PETSc.PC, is_new: bool) -> None:
        """At the start of a solve: what happened since `hold`?"""
        before, self._guess_before = self._guess_before, None
        is_first = self._built_for is None
        if before is not None and (self._had_guess or ksp.getInitialGuessNonzero()):
            if before == _solution_version(ksp):
                self._trusts_guess = self._trusts_guess is not False
            elif not is_first:
                self._trusts_guess = False
                self.doubts_guess = self.doubts_guess or self._is_holding
        was_overruled = self._is_holding and not capi.is_reused(ksp)
        self._is_holding = self._is_holding and not was_overruled
        self.obstacle = self.complaint = self._find_obstacle(ksp, pc)
        if was_overruled and is_new and not self.obstacle:
            self.complaint = "the program's own KSPSetUp came first"

    def is_reused_by_program(self, ksp: PETSc.KSP) -> bool:
        return capi.is_reused(ksp) and not self._is_holding

    def release(self, ksp: PETSc.KSP) -> None:
        if self._is_holding:
            capi.set_reused(ksp, False)
            self._is_holding = False

    @contextmanager
    def _allowing_setup(self, ksp: PETSc.KSP) -> Iterator[None]:
        self.release(ksp)
        is_reused = capi.is_reused(ksp)
        capi.set_reused(ksp, False)
        try:
            yield
        finally:
            capi.set_reused(ksp, is_reused)

    def preconditioner(
        self,
        ksp: PETSc.KSP,
        pc: PETSc.PC,
        pmat: PETSc.Mat,
        operator: Operator,
        scaling: Scaling,
        limit: BlasLimit,
        may_keep: bool,
    ) -> Preconditioner:
        """The PC for this solve. Without `may_keep`, PETSc alone decides on its set-up."""
        collectives, version = operator.collectives, capi.version_of(pmat)
        is_new = bool(collectives.sum(version != self._built_for)[0])

        def note_built() -> None:
            self._note_built(pc, version, may_keep)
            self._built_logs = scaling.logs if may_keep else None

        def set_up() -> None:
            with self._allowing_setup(ksp):
                collectives.everywhere(limit.lifted(pc.setUp))
                collectives.everywhere(limit.lifted(ksp.setUpOnBlocks))
            note_built()

        def prepared(rebuilt: bool, set_up: Callable[[], None] | None, keep: bool) -> Preconditioner:
            result = Preconditioner(pc, operator, rebuilt, set_up, keep)
            result.is_factor = pc.getType() in FACTOR_TYPES and pmat.handle == operator.matrix.handle
            result.is_exact = result.is_factor and not keep and (not is_new or rebuilt or set_up is not None)
            return result

        if may_keep:
            self._review(ksp, pc, is_new)
        if not self._is_holding and (self._built_for is None or not capi.is_reused(ksp)):
            if is_new:  # older PETSc waits for the first application, which CG makes and we may not
                collectives.everywhere(limit.lifted(pc.setUp))
            note_built()
            return prepared(rebuilt=is_new, set_up=None, keep=False)
        if not self._is_holding:  # the user reuses the PC, and counts on the last set-up that was asked for
            return prepared(False, set_up if self._is_owed else None, keep=False)
        self._is_owed = is_new
        drift = None
        if scaling.logs is not None and self._built_logs is not None:
            drift = Drift(scaling.logs, self._built_logs, collectives)
        if is_new:
            self.renewal.note_matrix(UNKNOWN_CHANGE if drift is None else drift.spread)
        keep = is_new and not self.renewal.is_due and self._still_suits(ksp, drift)
        result = prepared(rebuilt=False, set_up=set_up if is_new else None, keep=keep)
        result.drift, result.fresh_contraction = drift, self.fresh_contraction
        return result

    @staticmethod
    def _still_suits(ksp: PETSc.KSP, drift: Drift | None) -> bool:
        least, most = (0.0, 0.0) if drift is None else drift.extremes
        if ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED:
            return most - least <= math.log(MAX_SPREAD)
        return max(most, 0) - min(least, 0) <= math.log(MAX_SPREAD_IN_PC_NORM)

    def _note_built(self, pc: PETSc.PC, version: object, may_keep: bool) -> None:
        self._built_for, self._built_pc, self._is_owed = version, _identity(pc), False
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
        self._built_for = self._built_pc = self._built_logs = None
        self._is_owed, self.renewal, self.fresh_contraction = False, Renewal(FIRST_PRICE), 1.0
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
