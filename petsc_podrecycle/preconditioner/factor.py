"""A sparse factor of A, kept while the solves with it are cheap."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..backend import events
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.log import Kind
from ..backend.owned import owned
from ..backend.threads import BlasLimit
from ..backend.vectors import image_under, is_on_host, view_of
from ..direct.packages import BadPivot, Form, NoFactor, package_for
from ..direct.solver import FACTOR, Analysis, DirectSolver, idle_options
from ..matrix.inspection import FOUND_SINGULAR, Symmetry
from ..policy.ageing import REBUILT, Part
from ..policy.budget import LARGE
from ..policy.cost_model import CostEstimate, FactorSize, Prices
from ..settings import MULTIGRID_PREFIX
from .factor_estimate import FactorEstimate
from .interface import State
from .method import Built, Problem, Refusal, obstacle_to_kernels
from .probe import SUDDEN, SmoothProbe

MOST_SPREAD = math.log(10)  # of log(d / d₀); beyond it ‖M⁻¹r‖ with an old factor could hide an error
NULL_SHIFT = 1e-12  # share of the rows' scales that makes a matrix with a null space regular
SINGULAR = 1e-15  # an eigenvalue of D⁻¹A that is all rounding


class KeptFactor:
    """Cholesky's or, for the fallback, LDLᵀ or LU."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self._solver = DirectSolver(comm, FACTOR)
        self._estimate: FactorEstimate | None = None
        self.close()

    def close(self) -> None:
        self._solver.close()
        self._entries_of_matrix = self._bytes = 0.0
        self.size, self._is_stale = FactorSize(), False
        self.matrices = self.factorisations = self.analyses = 0  # for the view
        self._held = np.zeros(0, int)  # the Dirichlet rows of the matrix that was factored
        self._probe: SmoothProbe | None = None

    def estimate(self, problem: Problem) -> CostEstimate | Refusal:
        settings = problem.request.settings
        if settings.factor == "never":
            return Refusal(f"-{MULTIGRID_PREFIX}factor never")
        if obstacle := obstacle_to_kernels(problem.matrix, problem.wants_factor):
            return Refusal(obstacle)
        if package_for(Form.CHOLESKY, self._comm.size) is None:
            return Refusal("this PETSc lacks " + "CHOLMOD and " * (self._comm.size == 1) + "MUMPS")
        if problem.inspection.symmetry is Symmetry.UNSYMMETRIC and not problem.request.has_fallback:
            return Refusal("the matrix is far from symmetric")
        is_asked_for = problem.wants_factor or settings.is_memory_given
        if problem.matrix.getSize()[0] >= LARGE and not (is_asked_for or problem.request.budget.option):
            return Refusal(
                f"from {LARGE:,} unknowns on, it needs a memory budget or -{MULTIGRID_PREFIX}factor_memory"
            )
        if self._estimate is None or not self._estimate.suits(problem):
            self._estimate = FactorEstimate(problem, self._collectives)
        return self._estimate.cost(problem)

    def update(self, problem: Problem, parts: Part, cause: str) -> Built | Refusal:
        request, is_new = problem.request, problem.inspection.is_new or not self.matrices
        self.matrices, self._is_stale, self._work = self.matrices + is_new, self._is_stale or is_new, 0.0
        self._entries_of_matrix, self._structure = problem.entries, problem.structure
        has_new_bodies = problem.has_new_bodies  # always counted, for the next matrix to be compared with
        why = (
            cause if parts & REBUILT else "a part has come loose" if has_new_bodies else self._fault(problem)
        )
        if why:
            try:
                with BlasLimit().applied(PETSc.COMM_WORLD.size > 1), events.PC_SET_UP:
                    self._factor(problem, is_doubted=Part.STRUCTURE in parts)
            except NoFactor as failure:
                return Refusal(str(failure))
            self._note_factored(problem)
            request.log.add(Kind.BUILT, "factor", why)
        for name in request.gamg.chosen:
            request.log.say(f"-{name} has no effect while a factor is kept")
        for name in idle_options(request.direct_options, {FACTOR: self.size.package}):
            request.log.say(f"-{name} has no effect while {self.size.package} makes the factor")
        size, product = self.size, 2 * problem.entries
        prices = Prices(size.iteration(product), product, size.substitution, values=size.factorisation)
        is_exact = not self._is_stale and (request.has_fallback or not problem.inspection.symmetry)
        state = State(is_exact, self._solver.is_definite, contrast=1.0, prices=prices)
        return Built(state, Part.VALUES if why else Part.NOTHING, self._work, self._bytes)

    def _fault(self, problem: Problem) -> str | None:
        """Why the factor that is kept does not suit this matrix."""
        if self._probe is None or problem.drift is None:
            return "there was none"
        if not (problem.request.has_fallback or self._solver.form is Form.CHOLESKY):
            return "CG needs a definite one"
        if not problem.inspection.is_new:
            return None
        # CG must stay out of Dirichlet rows with kept columns, so no factor may couple them to others.
        if (held := problem.inspection.dirichlet_rows) is not None:
            if self._collectives.sum(not np.isin(np.flatnonzero(held), self._held).all())[0]:
                return "there are new Dirichlet rows"
        if problem.drift.spread > MOST_SPREAD:
            return "the matrix has changed too much"
        if self._probe.still_suits(partial(image_under, problem.matrix), self._solved):
            return None
        self._probe = None
        return SUDDEN

    def _note_factored(self, problem: Problem) -> None:
        multiply, held = partial(image_under, problem.matrix), problem.inspection.dirichlet_rows
        if self._probe is None:
            self._probe = SmoothProbe(problem.diagonal.scales, multiply, self._solved, self._collectives)
        else:
            self._probe.accept(multiply)
        self._held, self._is_stale = np.flatnonzero([] if held is None else held), False
        self.factorisations, self._work = self.factorisations + 1, self._work + self.size.factorisation

    def _factor(self, problem: Problem, is_doubted: bool) -> None:
        assert self._estimate is not None
        self._estimate.require_room_for_analysis(problem, is_held=bool(self.factorisations))
        matrix, _ = problem.canonical(keeps_skew=problem.request.has_fallback)
        self._solver.users_options, shift = problem.request.direct_options, self._shift(problem)
        cause = "the matrix is not positive definite"
        for form in self._forms(problem):
            is_checked = form is self._solver.form and not is_doubted
            try:
                self._solver.factor(
                    matrix, form, shift, self._estimate.is_thin, partial(self._admit, problem)
                )
            except BadPivot as failure:
                cause = str(failure)
                continue
            if is_checked or self._is_regular(problem):
                return
            cause = FOUND_SINGULAR
        raise NoFactor(cause)

    def _admit(self, problem: Problem, analysis: Analysis) -> None:
        assert self._estimate is not None
        self.size = FactorSize(
            problem.matrix.getSize()[0], analysis.entries, self._comm.size, analysis.package
        )
        self._work += self.size.analysis * bool(self.analyses)
        self.analyses += 1
        self._estimate.admit(problem, self.size, analysis.own_bytes)
        self._bytes = self._estimate.budgeted_bytes(problem, analysis.own_bytes)
        problem.require_budget(self._bytes)

    def _forms(self, problem: Problem) -> list[Form]:
        """To be tried in turn. A change of form costs an analysis, so LDLᵀ stays while it is needed."""
        may_be_definite = problem.diagonal.sign > 0 and not problem.inspection.has_constraints
        if not problem.request.has_fallback:
            return [Form.CHOLESKY] * may_be_definite
        if problem.inspection.symmetry:
            return [Form.LU]
        was_indefinite = self._solver.form is Form.LDLT and not self._solver.is_definite
        return [Form.CHOLESKY] * (may_be_definite and not was_indefinite) + [Form.LDLT]

    def _shift(self, problem: Problem) -> Array | None:
        """Away from zero on both sides of a saddle point. MUMPS needs every diagonal entry stored."""
        with owned(problem.matrix.getNullSpace()) as null_space:
            share = NULL_SHIFT * bool(null_space.handle)
        if not (share or problem.inspection.has_constraints):
            return None
        diagonal = problem.diagonal
        shift = share * diagonal.sign * np.where(diagonal.is_definite, diagonal.scales, -diagonal.scales)
        return problem.structure.reordering.to_slots(shift * ~problem.inspection.is_lone)

    def _is_regular(self, problem: Problem) -> bool:
        """A pivot that is all rounding passes unnoticed, so one step of inverse iteration looks for it."""
        roots = np.sqrt(problem.diagonal.scales)
        noise = problem.inspection.pair[0] * ~problem.inspection.is_lone
        scaled = roots * self._solved(noise * roots)
        overlap, square = self._collectives.sum(noise @ scaled, scaled @ scaled)
        return bool(abs(overlap) >= SINGULAR * square and math.isfinite(square))

    def _solved(self, values: Array) -> Array:
        result = np.empty_like(values)
        with view_of(values, self._comm) as rhs, view_of(result, self._comm) as solution:
            self.apply(rhs, solution, False)
        return result

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        if self._structure.nodes.places is None and is_on_host(source):
            return self._solver.solve(source, target, transposed)
        with self._structure.reordering.in_slots(source, target) as (residual, result):
            with view_of(residual.copy(), self._comm) as rhs, view_of(result, self._comm) as solution:
                self._solver.solve(rhs, solution, transposed)

    def view(self) -> list[str]:
        assert self._solver.form is not None
        entries = self.size.entries
        return [
            f"kept factor: {self._solver.form.value} by {self.size.package}",
            f"{entries:.0f} entries, {entries / self._entries_of_matrix:.1f} times those of A",
            f"{self.matrices} matrices, {self.factorisations} factorisations, {self.analyses} analyses",
            *self._structure.description(),
        ]
