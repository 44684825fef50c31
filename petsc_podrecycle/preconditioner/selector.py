"""For one sequence of matrices: inspect each, choose a method, and keep what that has built."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from petsc4py import PETSc

from ..backend import csr
from ..backend.collectives import Collectives
from ..backend.layout import Layout
from ..backend.vectors import image_under
from ..matrix.bodies import Bodies
from ..matrix.diagonal import Diagonal, diagonal_of
from ..matrix.inspection import Inspection, inspect
from ..matrix.structure import Structure
from ..policy.choice import Choice, is_other_pattern
from ..policy.cost_model import SMALL
from ..policy.reuse import Progress
from .factor import KeptFactor
from .interface import CHOICE, State
from .method import Broken, Method, OverBudget, Problem, Request, Unsuitable
from .multigrid import Multigrid
from .plain_gamg import PlainGamg
from .saddle_point import SaddlePoint
from .smoother import SmootherAlone

# Where the cost model's choice cannot take a matrix, the first of these that can does.
METHODS: dict[str, Callable[[PETSc.Comm], Method]] = {
    "multigrid": Multigrid,
    "smoother": SmootherAlone,
    "factor": KeptFactor,
    "saddle point": lambda comm: SaddlePoint(comm, Selector),
    "GAMG": PlainGamg,
}
FIRST, *_, LAST = METHODS
ON_SYMMETRIC_PART = "multigrid", "smoother"
DIRECT = "factor"  # the method that takes any regular matrix


class Selector:
    """`name` is that of the method in use, and `refusals` says why others are not. Collective."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self.methods: dict[str, Method] = {}
        self._resources = ExitStack()
        self.close()

    def close(self) -> None:
        for method in self.methods.values():
            method.close()
        self._resources.close()
        self.methods = {name: make(self._comm) for name, make in METHODS.items()}
        self.name, self.has_changed_method = FIRST, False
        self.refusals: dict[str, str] = {}
        self.decisions: dict[str, str] = {}  # of the last update, each with its reason
        self.inspection: Inspection | None = None
        self._structure: Structure | None = None
        self._layout: object = None
        self._bodies = Bodies()
        self._choice, self._chosen_for = Choice(), 0.0
        self._is_new_matrix = self._is_free = self._is_escalated = self._may_escalate = False
        self._distrusts_symmetric_part = False

    @property
    def method(self) -> Method:
        return self.methods[self.name]

    @property
    def own_bytes(self) -> float:
        """At the peak on this rank."""
        state = self.method.state if self.inspection else State()
        return state.own_bytes + state.factor_bytes

    def update(self, matrix: PETSc.Mat, request: Request, diagonal: Diagonal | None = None) -> None:
        """Become a preconditioner for this AIJ, BAIJ or SBAIJ matrix, or raise Broken."""
        layout = Layout.of_rows(matrix), matrix.getBlockSize(), matrix.getType()
        if is_first := layout != self._layout:
            self.close()
            self._layout = layout
        problem = self._problem(matrix, diagonal or diagonal_of(matrix, self._collectives), request)
        failed, least_budget = [], math.inf
        for name in self._ranking(problem):
            if name == LAST and least_budget < math.inf:  # its memory is the hardest to foresee
                continue
            if name != self.name and (name != DIRECT or request.budget.option):  # a factor may yet be refused
                self.method.close()
            try:
                self.methods[name].update(problem)
                break
            except Unsuitable as cause:
                self.refusals[name] = str(cause)
                self.methods[name].close()
                failed.append(name)
                if isinstance(cause, OverBudget) and name != DIRECT:  # its size may be a mere guess
                    least_budget = min(least_budget, cause.least)
        else:
            raise request.budget.refusal(least_budget)
        self.refusals.pop(name, None)
        for other, method in self.methods.items():
            if other != name:
                method.close()
        self._is_new_matrix |= problem.inspection.is_new or name != self.name
        self.has_changed_method |= name != self.name and not is_first
        self.decisions = dict(self.methods[name].rebuilt)
        if name != self.name or is_first:
            why = "it looks cheapest" if is_first else f"{self.name} has cost more"
            if failed or self.name in self.refusals:
                why = f"no {(failed or [self.name])[0]}, since {self.refusals[(failed or [self.name])[0]]}"
            self.decisions = {
                CHOICE + name: "the options or the matrix ask for it"
                if name == DIRECT and not self._is_free
                else why,
                **self.decisions,
            }
        self.name = name
        self._estimate(problem)  # an analysis has told more
        for each in failed:
            self._choice.note_failure(each, successor=name)
        self._choice.note_method(name)

    def _problem(self, matrix: PETSc.Mat, diagonal: Diagonal, request: Request) -> Problem:
        product, load = partial(image_under, matrix), partial(self.method.load, matrix, diagonal)
        before, rows = self.inspection, len(diagonal.values)
        self.inspection = found = inspect(product, rows, diagonal, self._collectives, before, load)
        if math.isnan(found.asymmetry):
            raise Broken("the matrix holds NaN or Inf")
        entries = csr.stored_count(matrix) * (1 + ("sbaij" in matrix.getType()))
        if is_other_pattern(entries, self._chosen_for):
            self._choice, self._chosen_for = Choice(), entries
            if matrix.getSize()[0] < SMALL and not request.has_own_solver:  # often a block of a larger PC
                self._choice.note_method(FIRST)
        is_beyond_cg = request.has_fallback and (
            found.has_constraints or self._is_escalated or not self.method.state.is_definite
        )
        self._is_escalated = False
        self._may_escalate = request.settings.factor != "never" and not is_beyond_cg

        def structure() -> Structure:
            if self._structure is None:
                self._structure = Structure(
                    matrix, found, request.given_modes, self._collectives, self._resources
                )
            return self._structure

        has_new_bodies = found.is_new and self._bodies.have_multiplied(matrix, diagonal, self._collectives)
        return Problem(matrix, entries, diagonal, found, request, is_beyond_cg, has_new_bodies, structure)

    def _estimate(self, problem: Problem) -> list[str]:
        """Give the choice the costs of the methods that may take the matrix, and return their names."""
        suitable, self._choice.estimates = [], {}
        for name, method in self.methods.items():
            try:
                if (
                    name in ON_SYMMETRIC_PART
                    and self._distrusts_symmetric_part
                    and problem.inspection.symmetry
                ):
                    raise Unsuitable("the matrix is far from symmetric")
                cost = method.estimate(problem)
            except Unsuitable as cause:
                self.refusals[name] = str(cause)
                continue
            if cost is not None:
                self._choice.estimates[name] = cost
            if cost is not None and cost.objection:
                self.refusals[name] = cost.objection
            else:
                suitable.append(name)
        return suitable

    def _ranking(self, problem: Problem) -> list[str]:
        suitable = self._estimate(problem)
        self._is_free = not (problem.is_beyond_cg or problem.request.settings.factor == "always")
        preferred = self._choice.preferred if self._is_free else DIRECT
        return sorted(suitable, key=lambda name: name != preferred)

    # What the solves show.

    def record(self, progress: Progress) -> float:
        """Returns the iterations that reuse has cost."""
        self._choice.note_solve(self.method.work_of(progress), self._is_new_matrix)
        self._is_new_matrix = False
        return self.method.record(progress)

    @property
    def is_due(self) -> bool:
        """Is a set-up worth its price even if the matrix stays?"""
        return self.method.is_due or (self._is_free and self._choice.preferred != self.name)

    def is_overdue(self, progress: Progress) -> bool:
        """Would a rebuild or another method end this solve sooner?"""
        work = self.method.work_of(progress.projected)
        return self.method.is_overdue(progress) or (
            self._is_free and self._choice.is_overdue(work, self._is_new_matrix, progress.in_fallback)
        )

    def note_abandoned(self, progress: Progress) -> None:
        """After `is_overdue`, and before the set-up that it asks for."""
        if self.method.is_overdue(progress):
            self.method.request_rebuild(progress)
        else:
            self._choice.note_solve(2 * self.method.work_of(progress.projected), self._is_new_matrix)
            self._is_escalated = progress.in_fallback

    def escalate(self, progress: Progress) -> bool:
        """The fallback makes no headway. True if the next set-up will try a stronger preconditioner."""
        if self.name == DIRECT:
            if self.method.state.is_exact:
                return False
            self.method.request_rebuild(progress)
        elif self._may_escalate:
            self._is_escalated = True
        elif self.method.state.is_stale:
            self.method.request_rebuild()
        elif self.name in ON_SYMMETRIC_PART and self.inspection is not None and self.inspection.symmetry:
            self._distrusts_symmetric_part = True
        else:
            return False
        return True

    def description(self) -> list[str]:
        first, *rest = self.method.description()
        if self.name == LAST:
            first += f", since {self.refusals[FIRST]}"
        return [first, *rest] + [f"no factor: {self.no_factor}"] * (self.name != DIRECT)

    @property
    def no_factor(self) -> str:
        return self.refusals.get(DIRECT, f"{self.name} looks cheaper")
