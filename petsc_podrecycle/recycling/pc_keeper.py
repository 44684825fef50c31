"""Lets `pc_refresh auto` decide when the user's PC is set up, through PETSc's public calls alone.

KSPSolve sets the PC up before it calls the solver. The one thing of the solver's that runs earlier, on every
version, is its `setUp`, and only while the KSP counts as new. So `rearm` sets the KSP's type afresh after a
solve, the next `setUp` raises the PC's reuse flag, and the solve that follows lowers it again.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from petsc4py import PETSc

from ..backend import capi
from ..backend.database import Database
from ..backend.owned import owned
from ..multigrid.preconditioner import multigrid_of

# These rewrite the system before the solver starts, so they must be current by then.
REWRITING_TYPES = ("bddc", "deflation", "eisenstat", "hpddm", "shell")
BORROWING_TYPES = ("pbjacobi", "vpbjacobi")  # they read memory that the Mat may free while it lives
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
        self.is_holding = self._has_matrices = False
        self.obstacle: str | None = None  # why the PC cannot be kept
        self.was_overruled = self._had_guess = False
        self.doubts_guess = False  # a KSPGuess has missed a new matrix
        self._built_for: object = None
        self._built_pc: object = None
        self.is_owed = False  # a set-up was asked for, and left out
        self._guess_before: object = None
        self._trusts_guess: bool | None = None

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
            self.is_holding = True

    def review(self, ksp: PETSc.KSP, pc: PETSc.PC) -> None:
        """At the start of a solve: what happened since `hold`?"""
        before, self._guess_before = self._guess_before, None
        is_first = self._built_for is None
        if before is not None and (self._had_guess or ksp.getInitialGuessNonzero()):
            if before == _solution_version(ksp):
                self._trusts_guess = self._trusts_guess is not False
            elif not is_first:
                self._trusts_guess = False
                self.doubts_guess = self.doubts_guess or self.is_holding
        self.was_overruled = self.is_holding and not capi.is_reused(ksp)
        self.is_holding = self.is_holding and not self.was_overruled
        self.obstacle = self._find_obstacle(ksp, pc)

    def release(self, ksp: PETSc.KSP) -> None:
        if self.is_holding:
            capi.set_reused(ksp, False)
            self.is_holding = False

    @contextmanager
    def allowing_setup(self, ksp: PETSc.KSP) -> Iterator[None]:
        self.release(ksp)
        is_reused = capi.is_reused(ksp)
        capi.set_reused(ksp, False)
        try:
            yield
        finally:
            capi.set_reused(ksp, is_reused)

    def differs(self, version: object) -> bool:
        """On this rank."""
        return version != self._built_for

    def petsc_has_built(self, ksp: PETSc.KSP) -> bool:
        return not self.is_holding and (self._built_for is None or not capi.is_reused(ksp))

    def note_skipped(self) -> None:
        self.is_owed = True

    def note_built(self, pc: PETSc.PC, version: object, may_keep: bool) -> None:
        self._built_for, self._built_pc, self.is_owed = version, _identity(pc), False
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
        self._built_for = self._built_pc = None
        self.is_owed = False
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
