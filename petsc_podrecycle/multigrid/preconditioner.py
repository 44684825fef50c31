"""What a PC of type RecycledGAMG keeps, whatever contexts come and go, and which path it runs.

Only `set_up` changes the operator. Whoever wants a change asks PETSc for a PCSetUp.
"""

from __future__ import annotations

import atexit
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.factorisation import Form, package_for
from ..backend.messages import Announcer
from ..backend.owned import owned
from ..backend.symmetry import UNSYMMETRIC
from ..policy.renewal import Progress
from ..settings import MULTIGRID_PREFIX, MultigridSettings
from .causes import Broken, Unusable
from .coarsest import require_package
from .gamg import Gamg
from .half_matrix import HalfMatrix
from .hierarchies import Lease
from .hierarchy import Hierarchy, Request
from .modes import count_modes, lending, rigid_body_modes
from .structure import ReorderedCopy

# With a fixed count of steps these are linear operators, on which an enclosing solver may rely.
STATIONARY = ("chebyshev", "preonly", "richardson")

_by_handle: dict[int, Multigrid] = {}
atexit.register(capi.outlive_python, _by_handle)
_take_coordinates = capi.coordinates_callback(
    lambda handle, points: _by_handle[handle].set_coordinates(points)
)


class Facts(NamedTuple):
    """What a solver may know of this PC and its operator. `contrast` is 0 if GAMG's own cycle runs."""

    is_exact: bool = False
    is_definite: bool = True
    contrast: float = 0.0
    asymmetry: float | None = None  # apart from the Dirichlet rows
    dirichlet_rows: Array | None = None  # if the operator keeps their columns


def multigrid_of(pc: PETSc.PC) -> Multigrid | None:
    return _by_handle.get(pc.handle)


class Multigrid:
    """The methods are collective."""

    def __init__(self, pc: PETSc.PC) -> None:
        comm, self._handle = pc.getComm(), pc.handle
        self._collectives, self._announcer = Collectives(comm.tompi4py()), Announcer("RecycledGAMG", comm)
        self.settings, self.gamg, self.lease = MultigridSettings(), Gamg(), Lease(comm)
        self.unusable: str | None = None  # why the fallback runs
        self.broken: str | None = None
        self.has_own_solver = self.may_pivot = False  # PODRecycle; its fallback can use LDLᵀ and LU
        self._coordinates: Array | None = None
        self._has_built = self._has_used_copy = self._is_inner = False
        self._first_rho = self._last_rho = 0.0
        self._applications = 0
        self._is_measured = False  # by the solver

    def configure(self, given: Mapping[str, Any]) -> None:
        settings = self.settings.updated(given)
        require_package(settings.coarse_solver)
        ranks = self._collectives.comm.size
        if settings.factor == "always" and package_for(Form.CHOLESKY, ranks) is None:
            raise ValueError(
                f"-{MULTIGRID_PREFIX}factor always needs a PETSc with {'CHOLMOD or ' * (ranks == 1)}MUMPS"
            )
        self.settings = settings

    def attach(self, pc: PETSc.PC) -> None:
        _by_handle[pc.handle] = self
        capi.compose_function(pc, "PCSetCoordinates_C", _take_coordinates)

    def detach(self, pc: PETSc.PC) -> None:
        del _by_handle[pc.handle]
        capi.compose_function(pc, "PCSetCoordinates_C", None)
        if not capi.has_operators(pc.handle):  # it is being destroyed
            self.reset()

    def set_coordinates(self, points: Array) -> None:
        self._coordinates = points

    def reset(self) -> None:
        self.lease.end()
        self.gamg.drop_fallback()
        self._has_built, self._coordinates = False, None

    @property
    def hierarchy(self) -> Hierarchy:
        return self.lease.hierarchies.current

    @property
    def is_set_up(self) -> bool:
        return self._has_built and not self.lease.was_lost

    @property
    def is_tuned(self) -> bool:
        return self.is_set_up and not self.unusable

    def set_up(self, pc: PETSc.PC) -> None:
        self._has_built = self._has_used_copy = False
        self.unusable = self.broken = None
        try:
            with ExitStack() as cleanup:
                _, matrix = (cleanup.enter_context(owned(each)) for each in pc.getOperators())
                cleanup.enter_context(np.errstate(all="ignore"))
                self._build(pc, matrix)
            self._has_built = True
        except Broken as cause:
            self.broken = str(cause)
        finally:
            if not self._has_built:  # PETSc has already noted this matrix as done
                capi.forget_set_up(self._handle)
            capi.set_failed(pc, self.broken is not None)

    def _build(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        collectives, (rows, columns), modes = self._collectives, matrix.getSize(), None
        if rows != columns:
            raise ValueError(f"RecycledGAMG needs a square matrix, not {rows} x {columns}")
        if capi.is_assembled(matrix) and collectives.sum(not matrix.isAssembled())[0]:
            raise ValueError(
                "RecycledGAMG got a matrix with values that are not assembled: call MatAssemblyEnd"
            )
        self.lease.renew()
        if not rows:
            self.unusable = "the matrix has no rows"
            self.gamg.drop_fallback()
            return
        if self._coordinates is not None:
            modes = rigid_body_modes(self._coordinates, matrix, collectives)
        with lending(modes, matrix):
            given_modes = count_modes(matrix, collectives)
            try:
                self._tune(pc, matrix, given_modes)
            except Unusable as cause:
                self._fall_back(pc, matrix, str(cause))

    def _tune(self, pc: PETSc.PC, matrix: PETSc.Mat, given_modes: int) -> None:
        request = Request(
            self.settings,
            partial(self.gamg.interpolations, pc),
            given_modes,
            self.has_own_solver,
            self.may_pivot,
        )
        try:
            self.lease.hierarchies.follow(matrix, request)
        except (Broken, Unusable):
            raise
        except BaseException:
            self.hierarchy.close()  # it may be half built
            raise
        self.gamg.drop_fallback()
        if self.hierarchy.is_factored:
            for name in self.gamg.chosen_options:
                self._announcer.say(f"-{name} has no effect while a factor is kept")
            return
        if self.settings.factor == "always":
            self._announcer.say(f"multigrid runs, not a factor: {self.hierarchy.no_factor}")
        for name in self.gamg.cycle_options:
            self._announcer.say(f"-{name} has no effect on the tuned cycle")

    def _fall_back(self, pc: PETSc.PC, matrix: PETSc.Mat, cause: str) -> None:
        if capi.is_assembled(matrix):
            with owned(matrix.createVecRight()) as ones, owned(matrix.createVecLeft()) as sums:
                ones.set(1)
                matrix.mult(ones, sums)
                if not math.isfinite(sums.norm(PETSc.NormType.NORM_1)):
                    raise Broken("the matrix holds NaN or Inf")
        self.gamg.set_up_fallback(pc, matrix)
        self.unusable = cause
        self._announcer.say(f"GAMG's own cycle runs, since {cause}")

    def require_set_up(self, pc: PETSc.PC) -> None:
        """PETSc does not know that a hierarchy was handed on, nor try again while it reuses the PC."""
        if not self.is_set_up:
            self.set_up(pc)

    def apply(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec, transposed: bool = False) -> None:
        self.require_set_up(pc)
        if self.broken:
            target.set(np.inf)
        elif self.unusable:
            self.gamg.apply_fallback(source, target, transposed)
        else:
            self.hierarchy.apply(source, target, transposed)
            if not self._is_measured:
                with source.getBuffer(readonly=True) as residual, target.getBuffer(readonly=True) as result:
                    self._last_rho = float(residual @ result)
            self._first_rho = self._first_rho if self._applications else self._last_rho
            self._applications += 1

    # Around a solve.

    def before_solve(self, ksp: PETSc.KSP) -> None:
        self._applications, self._is_measured, self._is_inner = 0, False, capi.is_inner(ksp)
        self.lease.is_busy = True

    def after_solve(self, ksp: PETSc.KSP) -> None:
        self.lease.is_busy = self._is_inner
        if not self.is_tuned:
            return
        hierarchy, is_stationary = self.hierarchy, ksp.getType() in STATIONARY
        if not self._is_measured and self._applications:
            first, last = self._collectives.sum(self._first_rho, self._last_rho)
            digits = math.log10(first / last) / 2 if first > last > 0 else 0.0
            if not is_stationary if hierarchy.is_factored else digits > 0:
                # CG in its own norm applies the PC once more, at the end.
                steps = ksp.getIterationNumber() if hierarchy.is_factored else self._applications
                hierarchy.note_solve(Progress(max(0, steps - 1), digits))
        limit = self.settings.rebuild_above
        if limit is not None and ksp.getIterationNumber() > limit:
            hierarchy.request_rebuild()
        # A fresh factor that needs more steps suggests values that changed without a set-up.
        is_doubtful = (
            hierarchy.is_factored and not hierarchy.factor.renewal.is_stale and ksp.getIterationNumber() > 2
        )
        if (hierarchy.is_due or is_doubtful) and not self._is_inner and not is_stationary:
            capi.forget_set_up(self._handle)  # the next matrix may be this one

    def rebuild(self) -> None:
        """At the user's request."""
        self.hierarchy.request_rebuild()
        if self._is_inner:
            self._announcer.say(
                "rebuild() waits for the next matrix, since an enclosing solve may be running"
            )
        elif not self.lease.is_busy:
            self._has_built = False
            capi.forget_set_up(self._handle)

    # For PODRecycle.

    def copy_for(
        self, ksp: PETSc.KSP, pc: PETSc.PC, matrix: PETSc.Mat
    ) -> tuple[HalfMatrix | ReorderedCopy | None, int]:
        """The finest level if it can stand for this matrix in products, and the products spent on telling.

        A copy made since the last solve is not tested here, since the gate of this solve will test it.
        """
        self._is_measured, copy = True, self._copy_of(matrix)
        is_doubted = self._has_used_copy or ksp.getNormType() == PETSc.KSP.NormType.NONE
        is_tested = copy is not None and is_doubted
        if copy is not None and is_tested and not copy.is_copy_of(matrix):
            copy = None
            if self.may_change(ksp):
                self.set_up_again(pc)
                copy = self._copy_of(matrix)
        self._has_used_copy = True
        return copy, int(is_tested)

    def _copy_of(self, matrix: PETSc.Mat) -> HalfMatrix | ReorderedCopy | None:
        return self.hierarchy.fast_copy if self._has_followed(matrix) else None

    def _has_followed(self, matrix: PETSc.Mat) -> bool:
        """As far as counters can tell."""
        return (
            self.is_tuned and not self._collectives.sum(self.hierarchy.version != capi.version_of(matrix))[0]
        )

    def facts_for(self, matrix: PETSc.Mat) -> Facts:
        if not self.is_tuned:
            return Facts()
        hierarchy, factor, structure = self.hierarchy, self.hierarchy.factor, self.hierarchy.structure
        facts = Facts(False, factor.is_definite, hierarchy.levels.contrast)
        if not self._has_followed(matrix):
            return facts
        is_fresh_factor = hierarchy.is_factored and not factor.renewal.is_stale
        is_exact = is_fresh_factor and structure.asymmetry <= UNSYMMETRIC
        return facts._replace(
            is_exact=is_exact, asymmetry=hierarchy.asymmetry, dirichlet_rows=structure.dirichlet_rows
        )

    def may_change(self, ksp: PETSc.KSP) -> bool:
        """Within this solve: does nobody else rely on the PC as it is?"""
        return not (self._is_inner or capi.is_reused(ksp))

    def set_up_again(self, pc: PETSc.PC) -> None:
        capi.forget_set_up(self._handle)
        self._collectives.everywhere(pc.setUp)

    def note_solve(self, progress: Progress) -> float:
        """Returns the iterations that a stale coarse problem has cost."""
        return self.hierarchy.note_solve(progress) if self.is_tuned else 0.0

    def offer_modes(self, available: int, slowest: Callable[[int], Array]) -> bool:
        return self.is_tuned and self.hierarchy.offer_modes(available, slowest)

    def description(self) -> list[str]:
        if self.broken:
            return [f"failed, since {self.broken}"]
        if not self.is_set_up:
            return ["not set up"]
        return [f"GAMG's own cycle, since {self.unusable}"] if self.unusable else self.hierarchy.description()
