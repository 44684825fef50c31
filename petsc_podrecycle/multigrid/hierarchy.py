"""What goes from system to system: multigrid levels, or a single level with a factor."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.factorisation import Form, package_for
from ..backend.owned import owned
from ..backend.symmetry import SLIGHT, UNSYMMETRIC
from ..backend.threads import BlasLimit
from ..policy.choice import Choice
from ..policy.costs import SMALL
from ..policy.prices import Prices
from ..policy.rebuild import Rebuild
from ..policy.renewal import Progress
from ..settings import MULTIGRID_PREFIX, MultigridSettings
from . import kernels
from .causes import Broken, NoFactor, Unsymmetric, Unusable
from .coarsening import Aggregation
from .coarsest import best_package
from .factor import KeptFactor
from .half_matrix import HalfMatrix
from .levels import EXACT, Levels
from .prospect import Prospect
from .structure import ReorderedCopy, Structure

OTHER_PATTERN = 0.25  # change of the number of entries from which the choice begins afresh

Source = Callable[[], tuple[PETSc.Mat, Array]]  # of the matrix to factor, and its diagonal


@dataclass(frozen=True)
class Request:
    """What a set-up is given besides the matrix. `may_pivot`: the solver can use LDLᵀ and LU."""

    settings: MultigridSettings
    aggregate: Aggregation
    given_modes: int
    has_own_solver: bool
    may_pivot: bool


def require_tunable(matrix: PETSc.Mat) -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise Unusable(f"the scalar type is {np.dtype(PETSc.ScalarType).name}")
    if matrix.getType() not in (*csr.TYPES, "seqsbaij", "mpisbaij"):
        raise Unusable(f"the matrix has type {matrix.getType()}")


class Hierarchy:
    """The methods are collective."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self.levels, self.factor = Levels(comm), KeptFactor(comm)
        self._resources = ExitStack()
        self.close()

    def close(self) -> None:
        self.levels.close()
        self.factor.close()
        self._resources.close()
        self.version: object = None  # of the user's matrix that was last followed
        self.is_factored = self.has_changed_sides = False
        self.distrusts_symmetric_part = False  # GMRES has found a cycle for it useless
        self.no_factor = ""  # why not
        self._prospect: Prospect | None = None
        self._layout: object = None
        self._chosen_for = 0.0  # so many entries
        self._is_new_matrix = self._may_change_sides = False

    @property
    def _choice(self) -> Choice | None:
        return None if self._prospect is None else self._prospect.choice

    def follow(self, matrix: PETSc.Mat, diagonal: Array, request: Request) -> None:
        """Become a preconditioner for this matrix."""
        layout = tuple(matrix.getOwnershipRanges().tolist()), matrix.getBlockSize(), matrix.getType()
        if layout != self._layout:
            if self._collectives.sum(not kernels.are_compiled())[0]:
                raise Unusable("the kernels were not compiled")
            self.close()
            self.structure = Structure(matrix, request.given_modes, self._collectives, self._resources)
            self._layout = layout
        entries = csr.stored_count(matrix)
        if abs(entries - self._chosen_for) > OTHER_PATTERN * self._chosen_for:
            self._prospect, self._chosen_for = None, entries
        was_factored, self.version = self.is_factored, None
        while True:
            try:
                self._follow(matrix, diagonal, request)
                break
            except Unsymmetric:
                if not self.structure.explain_asymmetry(matrix, diagonal):
                    raise Unusable("the matrix is not symmetric") from None
        self.version = capi.version_of(matrix)
        self._may_change_sides &= request.settings.factor == "auto"
        self.has_changed_sides |= was_factored != self.is_factored
        if self._choice is not None:
            self._choice.note_side(self.is_factored)

    def _follow(self, matrix: PETSc.Mat, diagonal: Array, request: Request) -> None:
        wish, structure = request.settings.factor, self.structure

        @functools.lru_cache(maxsize=1)
        def canonical(keeps_skew: bool) -> tuple[PETSc.Mat, Array]:
            return structure.canonical(matrix, diagonal, keeps_skew)

        def try_factor(is_needed: bool) -> bool:
            return self._try_factor(
                lambda: canonical(request.may_pivot and structure.is_skew), request, is_needed
            )

        if wish == "never":
            self._leave_factor(f"-{MULTIGRID_PREFIX}factor never")
        if wish == "never" or not try_factor(is_needed=wish == "always"):
            try:
                self._follow_by_levels(*canonical(False), request)
            except (Broken, Unusable):  # as at a zero or negative diagonal block
                if not (wish == "auto" and request.may_pivot and try_factor(is_needed=True)):
                    raise

    def _follow_by_levels(self, matrix: PETSc.Mat, diagonal: Array, request: Request) -> None:
        bearable = math.inf if request.may_pivot else SLIGHT
        if self.structure.asymmetry > (UNSYMMETRIC if self.distrusts_symmetric_part else bearable):
            raise Unusable("the matrix is far from symmetric")
        self.levels.follow(matrix, diagonal, self.structure.nodes.size, request.given_modes)
        with BlasLimit().applied():
            self.levels.renew(matrix, request.aggregate, request.settings.coarse_solver or best_package())
        self._is_new_matrix |= self.levels.is_new

    def _prospect_for(self, source: Source, request: Request) -> Prospect:
        if self._prospect is None:
            matrix, _ = source()
            self._prospect = Prospect(matrix, self.structure.nodes.size, self._collectives)
            if matrix.getSize()[0] < SMALL and not request.has_own_solver:  # often a block of a larger PC
                self._prospect.choice.note_side(is_factor=False)
        return self._prospect

    def _try_factor(self, source: Source, request: Request, is_needed: bool) -> bool:
        self._may_change_sides = False
        if package_for(Form.CHOLESKY, self._comm.size) is None:
            return self._leave_factor("this PETSc lacks " + "CHOLMOD and " * (self._comm.size == 1) + "MUMPS")
        prospect, multiple = self._prospect_for(source, request), request.settings.factor_memory
        choice = prospect.choice
        try:
            # `always` goes by an analysis alone: the estimate is too high where the ranks' parts are mingled.
            if not self.is_factored and (prospect.is_analysed or request.settings.factor != "always"):
                prospect.require_room(multiple, asks_system=choice.wants_factor or is_needed)
        except NoFactor as cause:
            return self._leave_factor(str(cause))
        self._may_change_sides = True
        # Multigrid is weak or fails where no Cholesky factor exists.
        if not (is_needed or choice.wants_factor or (self.is_factored and not self.factor.is_definite)):
            return self._leave_factor(
                choice.is_factor is False and self.no_factor or "multigrid looks cheaper"
            )
        try:
            matrix, diagonal = source()
            self.factor.follow(matrix, diagonal, self.structure.dirichlet_rows)
            if self.factor.asymmetry > UNSYMMETRIC and not (request.may_pivot and self.structure.is_skew):
                raise Unsymmetric
            if self.structure.asymmetry > SLIGHT:
                raise NoFactor("the matrix is far from symmetric")
            admit = functools.partial(prospect.admit, multiple)
            with BlasLimit().applied(PETSc.COMM_WORLD.size > 1):
                self.factor.renew(matrix, prospect.estimate, request.may_pivot, admit)
        except NoFactor as cause:
            choice.note_failure()
            return self._leave_factor(str(cause))
        self._is_new_matrix |= self.factor.is_new
        self.levels.close()
        self.is_factored = True
        return True

    def _leave_factor(self, cause: str) -> bool:
        self.factor.close()
        self.is_factored, self.no_factor = False, cause
        return False

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        structure = self.structure
        if self.is_factored and structure.nodes.places is None:
            self.factor.apply(source, target, transposed)
            return
        with source.getBuffer(readonly=True) as residual, target as result:
            if structure.nodes.places is None:
                self.levels.apply(residual, result)
                return
            residual = structure.reordering.to_slots(residual)
            found = np.empty_like(residual)
            if self.is_factored:
                with self._view(residual) as rhs, self._view(found) as solution:
                    self.factor.apply(rhs, solution, transposed)
            else:
                self.levels.apply(residual, found)
            structure.reordering.to_rows(found, result)

    def _view(self, values: Array) -> AbstractContextManager[PETSc.Vec]:
        return owned(PETSc.Vec().createWithArray(values, (len(values), None), comm=self._comm))

    @property
    def asymmetry(self) -> float:
        """Of the user's matrix, apart from Dirichlet rows."""
        return max(self.structure.asymmetry, self.factor.asymmetry)

    @property
    def fast_copy(self) -> HalfMatrix | ReorderedCopy | None:
        """The finest level, if it can stand for the user's matrix in products."""
        half = self.levels.matrix
        if half is None or not self.levels.is_exact or self.structure.asymmetry > EXACT:
            return None
        return ReorderedCopy(half, self.structure) if self.structure.is_copied else half

    # What the solves show.

    @property
    def prices(self) -> Prices:
        return self.factor.prices if self.is_factored else self.levels.prices

    def _work_of(self, progress: Progress) -> float:
        if self.is_factored:
            return self.factor.work + (progress.steps + 1) * self.factor.iteration
        return self.levels.work_of(progress.steps + 1)

    def note_solve(self, progress: Progress) -> float:
        """Returns the iterations that a stale coarse problem has cost."""
        if self._choice is not None:
            self._choice.note_solve(self._work_of(progress), self._is_new_matrix)
        self.factor.work = self.levels.work = 0.0
        self._is_new_matrix = False
        if not self.is_factored:
            return self.levels.policy.note_solve(progress)
        self.factor.note_solve(progress)
        return 0.0

    def is_overdue(self, progress: Progress) -> bool:
        """Would a new factor end this solve sooner, as far as rent or buy can tell?"""
        if self.is_factored:
            return self.factor.renewal.is_overdue(progress)
        choice = self._choice if self._may_change_sides else None
        return choice is not None and choice.is_overdue(self._work_of(progress), self._is_new_matrix)

    def note_abandoned(self, progress: Progress) -> None:
        """After `is_overdue`, and before the set-up that it asks for."""
        if self.is_factored:
            self.factor.renewal.note_abandoned(progress)
        elif self._choice is not None:
            self._choice.note_abandoned(self._work_of(progress), self._is_new_matrix)

    @property
    def is_due(self) -> bool:
        """Is a set-up worth its price even if the matrix stays?"""
        if (
            self._may_change_sides
            and self._choice is not None
            and self._choice.wants_factor != self.is_factored
        ):
            return True
        return self.factor.renewal.is_due if self.is_factored else bool(self.levels.policy.due)

    def request_rebuild(self) -> None:
        self.levels.policy.request(Rebuild.INTERPOLATION)
        self.factor.renewal.note_matrix(0.0)
        self.factor.renewal.request()

    def offer_modes(self, available: int, slowest: Callable[[int], Array]) -> bool:
        to_slots = self.structure.reordering.columns_to_slots
        return not self.is_factored and self.levels.offer_modes(
            available, lambda count: to_slots(slowest(count))
        )

    def description(self) -> list[str]:
        if self.is_factored:
            return [*self.factor.description(), *self.structure.description()]
        return [*self.levels.description(), *self.structure.description(), f"no factor: {self.no_factor}"]
