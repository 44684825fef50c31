"""The user's PC, set up only when a solve turns out to need it."""

from __future__ import annotations

import ctypes
from typing import Any

from petsc4py import PETSc

from ..backend import capi
from ..backend.threads import users_blas_threads
from .operator import Operator, Vector

# These rewrite the system before the solver starts, so they must be current by then.
EAGER_TYPES = ("bddc", "deflation", "eisenstat", "hpddm", "shell")


class Deferral:
    """Keeps KSPSolve from rebuilding the PC, by raising the reuse flag from a pre-solve hook.

    The hook calls the one it replaced, and the user's own flag is back when the solve ends.
    """

    def __init__(self) -> None:
        self._hook = capi.PreSolve(self._before_solve)
        self._address = ctypes.cast(self._hook, ctypes.c_void_p).value
        self._replaced: tuple[int | None, int | None] = (None, None)
        self.holding = False
        self.built_for: object = None

    def _before_solve(self, ksp: int, rhs: int, solution: int, _: Any) -> int:
        function, context = self._replaced
        code = capi.PreSolve(function)(ksp, rhs, solution, context) if function else 0
        if not code and not capi.is_reused(ksp):
            capi.set_reused(ksp, True)
            self.holding = True
        return int(code)

    def install(self, ksp: PETSc.KSP, pc: PETSc.PC) -> None:
        kind = pc.getType()
        if kind in EAGER_TYPES or (kind == "python" and hasattr(pc.getPythonContext(), "preSolve")):
            self.remove(ksp)
            return
        current = capi.get_pre_solve(ksp)
        if current is not None and current[0] != self._address:
            self._replaced = current
            capi.set_pre_solve(ksp, self._address, None)

    def remove(self, ksp: PETSc.KSP) -> None:
        current = capi.get_pre_solve(ksp)
        if current is not None and current[0] == self._address:
            capi.set_pre_solve(ksp, *self._replaced)

    def release(self, ksp: PETSc.KSP) -> None:
        if self.holding:
            capi.set_reused(ksp.handle, False)
            self.holding = False


class Preconditioner:
    """The PC during one solve. With `keep`, one built for an earlier matrix serves until `rebuild`."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        pc: PETSc.PC,
        version: object,
        deferral: Deferral,
        operator: Operator,
        keep: bool,
    ) -> None:
        self._ksp, self._pc, self._version, self._deferral = ksp, pc, version, deferral
        self._collectives, self._null_space = operator.collectives, operator.null_space
        self._apply = pc.applyTranspose if operator.transposed else pc.apply
        self.is_trivial = pc.getType() in ("none", "jacobi")  # cheap, though it logs few flops or none
        self.applications = 0
        self.flops = self.setup_flops = 0.0  # of one application and one set-up, on this rank
        self._keep, self._is_ready = keep, False
        (changed,) = self._collectives.sum(version != deferral.built_for)
        self.is_stale = bool(changed) and deferral.holding
        self.rebuilt = False
        if not deferral.holding and (deferral.built_for is None or not capi.is_reused(ksp.handle)):
            self.rebuilt, deferral.built_for = bool(changed), version

    @property
    def is_kept(self) -> bool:
        return self._keep and self.is_stale

    def rebuild(self) -> None:
        """Do what KSPSolve would have done: nothing, if the matrix is unchanged or the user reuses."""
        self._deferral.release(self._ksp)
        before = PETSc.Log.getFlops()
        with users_blas_threads():
            self._collectives.everywhere(self._pc.setUp)
            self._collectives.everywhere(self._ksp.setUpOnBlocks)
        if self.is_stale:
            self.setup_flops = PETSc.Log.getFlops() - before
            self.rebuilt, self.is_stale, self._deferral.built_for = True, False, self._version
        self._is_ready = True

    def apply(self, residual: Vector, result: Vector) -> None:
        if not self._is_ready and not self.is_kept:
            self.rebuild()
        before = PETSc.Log.getFlops()
        self._collectives.attempt(self._apply, residual.vec, result.vec)
        self.flops = PETSc.Log.getFlops() - before
        self.applications += 1
        if self._null_space:
            self._null_space.remove(result.vec)

    def has_failed(self) -> bool:
        return bool(self._collectives.sum(capi.has_failed(self._pc))[0])
