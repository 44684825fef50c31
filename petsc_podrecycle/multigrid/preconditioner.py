"""What a PC of type RecycledGAMG keeps, whatever contexts come and go, and which path it runs."""

from __future__ import annotations

import atexit
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.messages import Announcer
from ..backend.owned import owned
from ..backend.threads import BlasLimit
from ..policy.rebuild import Rebuild
from ..settings import MultigridSettings
from .coarsest import best_package, require_package
from .gamg import Gamg
from .half_matrix import HalfMatrix
from .hierarchies import Hierarchies
from .hierarchy import Broken, Hierarchy, Unusable

_by_handle: dict[int, Multigrid] = {}
atexit.register(capi.outlive_python, _by_handle)


def multigrid_of(pc: PETSc.PC) -> Multigrid | None:
    return _by_handle.get(pc.handle)


class Multigrid:
    """The methods are collective."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._collectives, self._announcer = Collectives(comm.tompi4py()), Announcer("RecycledGAMG", comm)
        self.settings, self.gamg = MultigridSettings(), Gamg()
        self._hierarchies = self._own_hierarchies = Hierarchies(comm)
        self._fallback: PETSc.PC | None = None
        self.unusable: str | None = None  # why the fallback runs
        self.broken: str | None = None
        self._version: object = None  # of the matrix at the last set-up
        self._first_rho = self._last_rho = 0.0
        self._applications = 0
        self._is_measured = False  # by the solver

    def configure(self, given: Mapping[str, Any]) -> None:
        settings = self.settings.updated(given)
        require_package(settings.coarse_solver)
        self.settings = settings

    def attach(self, pc: PETSc.PC) -> None:
        _by_handle[pc.handle] = self

    def detach(self, pc: PETSc.PC) -> None:
        del _by_handle[pc.handle]
        if not capi.has_operators(pc):  # it is being destroyed
            self.reset()

    @property
    def hierarchy(self) -> Hierarchy:
        return self._hierarchies.current

    def share(self, hierarchies: Hierarchies) -> None:
        """Use ones that outlive this PC."""
        self._own_hierarchies.close()
        self._hierarchies = hierarchies

    def reset(self) -> None:
        self._own_hierarchies.close()
        self._drop_fallback()
        self._version = None

    def _drop_fallback(self) -> None:
        if self._fallback is not None:
            self._fallback.destroy()
        self._fallback = None

    @property
    def is_tuned(self) -> bool:
        return self._version is not None and not (self.unusable or self.broken)

    def set_up(self, pc: PETSc.PC) -> None:
        with ExitStack() as cleanup:
            _, matrix = (cleanup.enter_context(owned(each)) for each in pc.getOperators())
            cleanup.enter_context(np.errstate(all="ignore"))
            self.unusable = self.broken = self._version = None
            try:
                self._hierarchies.select(matrix)
                self.hierarchy.follow(matrix)
                self._drop_fallback()
                self._renew(pc, matrix)
            except Broken as cause:
                self.broken = str(cause)
            except Unusable as cause:
                self._fall_back(pc, matrix, str(cause))
            self._version = capi.version_of(matrix)
        capi.set_failed(pc, self.broken is not None)

    def _fall_back(self, pc: PETSc.PC, matrix: PETSc.Mat, cause: str) -> None:
        if capi.is_assembled(matrix):
            with owned(matrix.createVecRight()) as ones, owned(matrix.createVecLeft()) as sums:
                ones.set(1)
                matrix.mult(ones, sums)
                if not math.isfinite(sums.norm(PETSc.NormType.NORM_1)):
                    self.broken = "the matrix holds NaN or Inf"
                    return
        self._fallback, self.unusable = self.gamg.fallback(pc, matrix, self._fallback), cause
        self._announcer.say(f"GAMG's own cycle runs, since {cause}")

    def _renew(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        package = self.settings.coarse_solver or best_package()
        with BlasLimit().applied():
            self.hierarchy.renew(matrix, partial(self.gamg.interpolations, pc), package)
        for name in self.gamg.cycle_options:
            self._announcer.say(f"-{name} has no effect on the tuned cycle")

    def before_solve(self, pc: PETSc.PC) -> None:
        """A rebuild may be due although the matrix is not new."""
        self._applications, self._is_measured = 0, False
        if not self.is_tuned:
            return
        hierarchy = self.hierarchy
        if hierarchy.policy.due or hierarchy.cycle is None or hierarchy.version != self._version:
            with ExitStack() as cleanup:
                _, matrix = (cleanup.enter_context(owned(each)) for each in pc.getOperators())
                facts = hierarchy.version != self._version, capi.version_of(matrix) != self._version
                is_anothers, is_frozen = self._collectives.sum(*facts)
                if is_anothers:  # a solver that shares the hierarchy has used it, or it was released
                    self.set_up(pc)
                elif not is_frozen:
                    self._renew(pc, matrix)

    def apply(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec, transposed: bool = False) -> None:
        if self.is_tuned and self.hierarchy.cycle is None:
            self.set_up(pc)
        if self.broken:
            target.set(np.inf)
        elif self._fallback is not None:
            (self._fallback.applyTranspose if transposed else self._fallback.apply)(source, target)
        elif (cycle := self.hierarchy.cycle) is not None:
            with source.getBuffer(readonly=True) as residual, target as result:
                cycle.apply(residual, result)
                if not self._is_measured:
                    self._last_rho = float(residual @ result)
            self._first_rho = self._first_rho if self._applications else self._last_rho
            self._applications += 1

    def copy_of(self, matrix: PETSc.Mat) -> HalfMatrix | None:
        """The finest level, if it can stand for this matrix in products."""
        hierarchy = self.hierarchy
        is_same = self.is_tuned and hierarchy.is_exact and hierarchy.version == capi.version_of(matrix)
        return None if self._collectives.sum(not is_same)[0] else hierarchy.matrix

    def note_solve(self, iterations: int, digits: float, is_augmented: bool = False) -> float:
        """`digits` is the fall of √(rᵀM⁻¹r) over the iterations. Returns those lost to staleness."""
        return self.hierarchy.policy.note_solve(iterations, digits, is_augmented) if self.is_tuned else 0.0

    def offer_modes(self, available: int, slowest: Callable[[int], Array]) -> bool:
        return self.is_tuned and self.hierarchy.offer_modes(available, slowest)

    def expect_measurement(self) -> None:
        """The solver will call `note_solve` itself."""
        self._is_measured = True

    def after_solve(self, iterations: int) -> None:
        if not self.is_tuned:
            return
        if not self._is_measured:
            first, last = self._collectives.sum(self._first_rho, self._last_rho)
            if self._applications > 1 and first > last > 0:
                self.note_solve(self._applications - 1, math.log10(first / last) / 2)
        limit = self.settings.rebuild_above
        if limit is not None and iterations > limit:
            self.hierarchy.policy.request(Rebuild.INTERPOLATION)

    def description(self) -> list[str]:
        cycle, policy = self.hierarchy.cycle, self.hierarchy.policy
        if self.broken or self.unusable:
            return [
                f"failed, since {self.broken}" if self.broken else f"GAMG's own cycle, since {self.unusable}"
            ]
        if cycle is None:
            return ["not set up"]
        rows = [int(policy.sizes.rows), *(interpolation.total for interpolation in cycle.interpolations)]
        solver = (
            f"Cholesky by {cycle.coarsest.package}"
            if cycle.coarsest and cycle.coarsest.is_usable
            else "left out"
        )
        return [
            f"tuned cycle: V(1,1) with block Gauss-Seidel, block size {cycle.matrices[0].size}",
            f"unknowns by level: {', '.join(map(str, rows))}",
            f"near null space: {self.hierarchy.near_null_space}",
            f"coarsest level: {solver}",
            f"{policy.matrices} matrices, {policy.coarse_builds} coarse problems, "
            f"{policy.interpolation_builds} interpolations so far",
        ]
