"""A sparse factor of A, kept while the solves with it are cheap."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..backend import events
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import Drift
from ..backend.owned import owned
from ..backend.threads import BlasLimit
from ..backend.vectors import image_under, is_on_host, view_of
from ..direct.packages import FOUND_SINGULAR, BadPivot, Form, NoFactor, package_for
from ..direct.solver import FACTOR, Analysis, DirectSolver, idle_options
from ..matrix.inspection import Symmetry
from ..policy.budget import LARGE
from ..policy.cost_model import CostEstimate, FactorSize, Prices
from ..policy.reuse import USUAL_DIGITS, Progress, ReusePolicy
from ..settings import MULTIGRID_PREFIX
from .factor_estimate import FactorEstimate
from .interface import State
from .method import Method, Problem, Request, Unsuitable, obstacle_to_kernels
from .probe import SUDDEN, SmoothProbe

MOST_SPREAD = math.log(10)  # of log(d / d₀); beyond it ‖M⁻¹r‖ with an old factor could hide an error
NULL_SHIFT = 1e-12  # share of the rows' scales that makes a matrix with a null space regular
SINGULAR = 1e-15  # an eigenvalue of D⁻¹A that is all rounding
STEADY = 8  # factorisations in a row that needed less than their form, after which a simpler one is tried


class KeptFactor(Method):
    """Cholesky's or, for the fallback, LDLᵀ or LU."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self._solver = DirectSolver(comm, FACTOR)
        self._estimate: FactorEstimate | None = None
        self.close()

    def close(self) -> None:
        self._solver.close()
        self._entries_of_matrix = self._bytes = 0.0
        self.size, self.reuse = FactorSize(), ReusePolicy(price=0.0, is_exact=True)
        self.matrices = self.factorisations = self.analyses = self._simpler_in_a_row = 0
        self._work = 0.0  # of factorisations, until a solve is recorded
        self._logs, self._held = np.zeros(0), np.zeros(0, int)  # of the matrix that was factored
        self._is_of_whole = self._is_doubted = False
        self._probe: SmoothProbe | None = None

    def estimate(self, problem: Problem) -> CostEstimate:
        settings = problem.request.settings
        if settings.factor == "never":
            raise Unsuitable(f"-{MULTIGRID_PREFIX}factor never")
        if obstacle := obstacle_to_kernels(
            problem.matrix, problem.is_beyond_cg or settings.factor == "always"
        ):
            raise Unsuitable(obstacle)
        if package_for(Form.CHOLESKY, self._comm.size) is None:
            raise Unsuitable("this PETSc lacks " + "CHOLMOD and " * (self._comm.size == 1) + "MUMPS")
        if problem.inspection.symmetry is Symmetry.UNSYMMETRIC and not problem.request.has_fallback:
            raise Unsuitable("the matrix is far from symmetric")
        is_asked_for = problem.is_beyond_cg or settings.factor == "always" or settings.is_memory_given
        if problem.matrix.getSize()[0] >= LARGE and not (is_asked_for or problem.request.budget.option):
            raise Unsuitable(
                f"from {LARGE:,} unknowns on, it needs a memory budget or -{MULTIGRID_PREFIX}factor_memory"
            )
        if self._estimate is None or not self._estimate.suits(problem):
            self._estimate = FactorEstimate(problem, self._collectives)
        return self._estimate.cost(problem)

    def update(self, problem: Problem) -> None:
        inspection, has_fallback = problem.inspection, problem.request.has_fallback
        logs, dirichlet_rows = problem.diagonal.logs, inspection.dirichlet_rows
        held = np.zeros(0, int) if dirichlet_rows is None else np.flatnonzero(dirichlet_rows)
        self.matrices += inspection.is_new or not self.matrices
        self._entries_of_matrix, self._structure = problem.entries, problem.structure
        self._is_of_whole = has_fallback or not inspection.symmetry
        multiply, reason = partial(image_under, problem.matrix), "the old one no longer pays"
        if inspection.is_new and self._probe is not None:
            drift = Drift(logs, self._logs, self._collectives)
            self.reuse.note_matrix(drift.greatest)
            # CG must stay out of Dirichlet rows with kept columns, so no factor may couple them to others.
            is_newly_held = inspection.keeps_columns and bool(
                self._collectives.sum(not np.isin(held, self._held).all())[0]
            )
            if drift.spread > MOST_SPREAD or is_newly_held or problem.has_new_bodies:
                self.reuse.request()
            if not self.reuse.is_due and not self._probe.still_suits(multiply, self._solved):
                self._probe, reason = None, SUDDEN
                self.reuse.request()
        self.rebuilt = {}
        if self.factorisations and not self.reuse.is_due:
            if has_fallback or self._solver.form is Form.CHOLESKY:
                return
        try:
            with BlasLimit().applied(PETSc.COMM_WORLD.size > 1), events.PC_SET_UP:
                self._factor(problem)
        except NoFactor as cause:
            raise Unsuitable(str(cause)) from None
        if self._probe is None:
            self._probe = SmoothProbe(problem.diagonal.scales, multiply, self._solved, self._collectives)
        else:
            self._probe.accept(multiply)
        self.rebuilt = {"factor": reason if self.factorisations else "there was none"}
        self._logs, self._held, self.factorisations = logs, held, self.factorisations + 1
        self.reuse.price = self.size.factorisation / self._iteration
        self.reuse.note_rebuild()
        self._work += self.size.factorisation

    def _factor(self, problem: Problem) -> None:
        assert self._estimate is not None
        self._estimate.require_room_for_analysis(problem, is_held=bool(self.factorisations))
        matrix, _ = problem.canonical(keeps_skew=problem.request.has_fallback)
        self._solver.users_options, shift = problem.request.direct_options, self._shift(problem)
        cause = "the matrix is not positive definite"
        for form in self._forms(problem):
            is_checked = form is self._solver.form and not self._is_doubted
            try:
                self._solver.factor(
                    matrix, form, shift, self._estimate.is_thin, partial(self._admit, problem)
                )
            except BadPivot as failure:
                cause = str(failure)
                continue
            if is_checked or self._is_regular(problem):
                self._is_doubted = False
                return
            cause = FOUND_SINGULAR
        raise NoFactor(cause)

    def _admit(self, problem: Problem, analysis: Analysis) -> None:
        assert self._estimate is not None
        self.size = FactorSize(
            problem.matrix.getSize()[0], analysis.entries, self._comm.size, analysis.package
        )
        self._work += self.size.analysis * bool(self.analyses)
        self.analyses, self._simpler_in_a_row = self.analyses + 1, 0
        self._estimate.admit(problem, self.size, analysis.own_bytes)
        self._bytes = self._estimate.budgeted_bytes(problem, analysis.own_bytes)
        problem.require_budget(self._bytes)

    def _forms(self, problem: Problem) -> list[Form]:
        """To be tried in turn. A change of form costs an analysis, so a general one stays for a while."""
        last, may_be_definite = (
            self._solver.form,
            problem.diagonal.sign > 0 and not problem.inspection.has_constraints,
        )
        if not problem.request.has_fallback:
            return [Form.CHOLESKY] * may_be_definite
        if problem.inspection.symmetry:
            self._simpler_in_a_row = 0
            return [Form.LU]
        if last is not None and last is not Form.CHOLESKY:
            self._simpler_in_a_row = (self._simpler_in_a_row + 1) * (
                last is Form.LU or self._solver.is_definite
            )
            if self._simpler_in_a_row < STEADY:
                return [last]
        return [Form.CHOLESKY] * may_be_definite + [Form.LDLT]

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
        roots, noise = (
            np.sqrt(problem.diagonal.scales),
            problem.inspection.pair[0] * ~problem.inspection.is_lone,
        )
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

    @property
    def state(self) -> State:
        prices = Prices(2 * self._entries_of_matrix, self.size.substitution, 1.0)
        is_exact = self._is_of_whole and not self.reuse.is_stale
        return State(
            is_exact=is_exact,
            is_definite=self._solver.is_definite,
            contrast=1.0,
            prices=prices,
            factor_bytes=self._bytes,
        )

    @property
    def _iteration(self) -> float:
        return self.size.iteration(2 * self._entries_of_matrix)

    def work_of(self, progress: Progress) -> float:
        return self._work + (progress.steps + 1) * self._iteration

    def record(self, progress: Progress) -> float:
        """The digits of a solve that ends in a step or two say nothing of what was asked for."""
        self._work = 0.0
        self.reuse.note_solve(progress._replace(digits=USUAL_DIGITS))
        return 0.0

    def is_overdue(self, progress: Progress) -> bool:
        return self.reuse.is_overdue(progress)

    @property
    def is_due(self) -> bool:
        return self.reuse.is_due

    def request_rebuild(self, abandoned: Progress | None = None) -> None:
        if abandoned is not None and self.reuse.is_stale:
            self.reuse.note_abandoned(abandoned)
            return
        self._is_doubted = True  # a fresh factor that does not solve may be that of a singular matrix
        self.reuse.note_matrix(0.0)
        self.reuse.request()

    def notices(self, request: Request) -> list[str]:
        package = self.size.package
        idle = idle_options(request.direct_options, {FACTOR: package})
        return [
            *(f"-{name} has no effect while a factor is kept" for name in request.gamg.chosen),
            *(f"-{name} has no effect while {package} makes the factor" for name in idle),
        ]

    def description(self) -> list[str]:
        assert self._solver.form is not None
        entries = self.size.entries
        return [
            f"kept factor: {self._solver.form.value} by {self.size.package}",
            f"{entries:.0f} entries, {entries / self._entries_of_matrix:.1f} times those of A",
            f"{self.matrices} matrices, {self.factorisations} factorisations, {self.analyses} analyses",
            *self._structure.description(),
        ]
