"""For one sequence of matrices: inspect each, and have the method built that the controller plans."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.layout import Layout
from ..backend.likeness import Drift
from ..backend.log import Kind, Log
from ..backend.vectors import image_under
from ..matrix.bodies import Bodies
from ..matrix.diagonal import Diagonal, diagonal_of
from ..matrix.fields import Coupling, find_coupling
from ..matrix.inspection import Inspection, Symmetry, inspect
from ..matrix.mass import has_light_row
from ..matrix.structure import Structure
from ..policy.ageing import REBUILT, Part
from ..policy.controller import STALLED, Controller
from ..policy.cost_model import SMALL, CostEstimate, Prices
from ..policy.reuse import USUAL_DIGITS, Progress
from ..settings import MULTIGRID_PREFIX
from .block_triangle import BlockTriangle
from .factor import KeptFactor
from .method import Broken, Built, InnerPC, Method, OverBudget, Problem, Refusal, Request, obstacle_to_kernels
from .multigrid import Multigrid
from .plain_gamg import PlainGamg
from .scaled_rows import ScaledRows
from .smoother import SmootherAlone

# Where no price decides, the first method that can take a matrix does. A block method gets its inner ones.
METHODS: dict[str, Callable[[PETSc.Comm, Callable[[], InnerPC]], Method]] = {
    "multigrid": lambda comm, _: Multigrid(comm),
    "smoother": lambda comm, _: SmootherAlone(comm),
    "block triangle": BlockTriangle,
    "scaled rows": ScaledRows,
    "factor": lambda comm, _: KeptFactor(comm),
    "GAMG": lambda comm, _: PlainGamg(comm),
}
USUAL, DIRECT, LAST_RESORT = "multigrid", "factor", "GAMG"


class Selector:
    """`name` is that of the method in use, and `built` what it told of its last update. Collective."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self.methods: dict[str, Method] = {}
        self._resources = ExitStack()
        self.close()

    def close(self) -> None:
        for method in self.methods.values():
            method.close()
        self._resources.close()
        comm, inner = self._comm, list[Selector]()

        def new_inner() -> Selector:
            inner.append(Selector(comm))
            return inner[-1]

        self.methods, self._inner = {name: make(comm, new_inner) for name, make in METHODS.items()}, inner
        self.name, self.built, self.controller, self._bodies = "", Built(), Controller(), Bodies()
        self.inspection: Inspection | None = None
        self._refusals: dict[str, str] = {}
        self._structure: Structure | None = None
        self._coupling: Coupling | None = None
        self._kind = False, False  # of the matrix that has shown it: with constraints, and unsymmetric
        self._built_logs: Array | None = None  # of the diagonal that the method's values stand for
        self._layout: object = None

    @property
    def method(self) -> Method:
        return self.methods[self.name]

    @property
    def is_direct(self) -> bool:
        return self.name == DIRECT

    @property
    def is_last_resort(self) -> bool:
        """That holds the PC's matrix and options, and shows no rate to learn from."""
        return self.name == LAST_RESORT

    def update(self, matrix: PETSc.Mat, request: Request, diagonal: Diagonal | None = None) -> Built:
        """Become a preconditioner for this AIJ, BAIJ or SBAIJ matrix, or raise Broken."""
        if (layout := (Layout.of_rows(matrix), matrix.getBlockSize(), matrix.getType())) != self._layout:
            self.close()
            self._layout = layout
        problem = self._analyse(matrix, diagonal or diagonal_of(matrix, self._collectives), request)
        has_stalled = self.controller.needs_factor
        before, failed, estimates = self.name, dict[str, Refusal](), self._estimates(problem)
        while True:
            plan = self.controller.plan_set_up(estimates, problem.wants_factor)
            least = min(
                (each.least_budget for name, each in failed.items() if name != DIRECT), default=math.inf
            )
            # A factor's size may be a mere guess, and the last resort's memory is the hardest to foresee.
            if plan is None or (plan.method == LAST_RESORT and least < math.inf):
                raise request.budget.refusal(least)
            if self.name not in ("", plan.method) and (plan.method != DIRECT or request.budget.option):
                self._drop(self.name)  # to make room, unless the new method is likely to refuse
            start = time.perf_counter()
            built = self._build(plan.method, problem, plan.parts, plan.cause)
            if isinstance(built, Built):
                break
            request.log.abandon(f"a set-up of {plan.method}", 0, time.perf_counter() - start)
            failed[plan.method], self._refusals[plan.method] = built, built.cause
            del estimates[plan.method]
            self._drop(plan.method)
        self._adopt(plan.method, built, problem, list(failed))
        if plan.method != before and not request.is_inner:
            refused = [name for name in (*failed, before or USUAL) if name not in estimates]
            cause = self._cause_of_choice(problem, before, refused, has_stalled)
            request.log.add(Kind.CHOICE, f"method {plan.method}", cause)
        self._tell(problem)
        return built

    def _analyse(self, matrix: PETSc.Mat, diagonal: Diagonal, request: Request) -> Problem:
        collectives, controller, load = self._collectives, self.controller, self.built.load
        product = functools.partial(image_under, matrix)
        fused = load and functools.partial(load, matrix, diagonal)
        stored = collectives.later(csr.own_count(matrix))
        found = inspect(product, len(diagonal.values), diagonal, collectives, self.inspection, fused)
        self.inspection = found
        if math.isnan(found.asymmetry):
            raise Broken("the matrix holds NaN or Inf")
        entries = float(stored()[0]) * (1 + ("sbaij" in matrix.getType()))
        is_light = not obstacle_to_kernels(matrix) and has_light_row(
            matrix, diagonal.scales, ~found.is_dominated
        )
        light_rows = collectives.later(is_light)
        is_block = matrix.getSize()[0] < SMALL and not request.has_own_solver  # of a larger PC, as a rule
        controller.note_pattern(entries, USUAL if is_block else None)
        drift = None if self._built_logs is None else Drift(diagonal.logs, self._built_logs, collectives)
        if found.is_new:
            controller.note_matrix(drift.greatest if drift else 0.0)
        coupling = self._coupling_of(matrix, found, request)
        if coupling.is_second is not None:
            self.inspection = found = replace(found, is_second=coupling.is_second)
        is_stranded = found.has_constraints and coupling.is_second is None

        def structure() -> Structure:
            if self._structure is None:
                nodes = request.penalty.nodes if request.penalty else None
                self._structure = Structure(
                    matrix, found, request.given_modes, nodes, collectives, self._resources
                )
            return self._structure

        return Problem(
            matrix,
            entries,
            diagonal,
            found,
            drift,
            request,
            coupling=coupling,
            needs_factor=request.has_fallback and bool(controller.needs_factor or is_stranded),
            needs_skew=controller.needs_skew and bool(found.symmetry),
            light_rows=light_rows,
            count_bodies=functools.partial(self._bodies.have_multiplied, matrix, diagonal, collectives),
            get_structure=structure,
        )

    def _coupling_of(self, matrix: PETSc.Mat, found: Inspection, request: Request) -> Coupling:
        """Fields are kept while the constraints stay within the second. Each matrix has its own scaling."""
        assert found.diagonal is not None
        is_for_cg = request.has_own_solver and not request.has_fallback
        may_follow_links = found.symmetry and not obstacle_to_kernels(matrix)
        if is_for_cg or not (found.has_constraints or may_follow_links):
            self._coupling = None
            return Coupling()
        kind = found.has_constraints, found.symmetry > Symmetry.FAINT
        is_stray = ~found.diagonal.is_definite & ~found.is_lone
        if self._coupling is not None and self._coupling.is_second is not None:
            is_stray &= ~self._coupling.is_second
        is_known = self._coupling is not None and self._coupling.factors is None and kind == self._kind
        if not is_known or self._collectives.sum(is_stray.any())[0]:
            self._coupling, self._kind = (
                find_coupling(matrix, found, request.get_labels(), self._collectives),
                kind,
            )
        assert self._coupling is not None
        return (
            Coupling() if self._coupling.factors is not None and request.must_be_symmetric else self._coupling
        )

    def _estimates(self, problem: Problem) -> dict[str, CostEstimate]:
        answers = {name: method.estimate(problem) for name, method in self.methods.items()}
        for name, answer in answers.items():
            if cause := answer.cause if isinstance(answer, Refusal) else answer.objection:
                self._refusals[name] = cause
        return {name: answer for name, answer in answers.items() if isinstance(answer, CostEstimate)}

    def _build(self, name: str, problem: Problem, parts: Part, cause: str) -> Built | Refusal:
        try:
            return self.methods[name].update(problem, parts if name == self.name else Part.NOTHING, cause)
        except OverBudget as excess:  # it may come from any allocation
            return Refusal(str(excess), excess.least)

    def _drop(self, name: str) -> None:
        self.methods[name].close()
        if name == self.name:
            self.name, self.built, self._built_logs = "", Built(), None

    def _adopt(self, name: str, built: Built, problem: Problem, failed: list[str]) -> None:
        if name != self.name:
            if self.name:
                self._drop(self.name)
            self.controller.note_closed(name == DIRECT)
        self.name, self.built = name, built
        self._refusals.pop(name, None)
        if built.parts & REBUILT:
            self._built_logs = problem.diagonal.logs
        self.controller.note_method(name, self._estimates(problem), failed)  # an analysis has told more
        self.controller.note_built(
            built.parts, built.state.prices or Prices(), built.work, built.has_region_moved
        )
        self._may_factor = problem.request.settings.factor != "never" and not problem.needs_factor

    def _cause_of_choice(self, problem: Problem, before: str, refused: list[str], has_stalled: bool) -> str:
        if self.is_direct and problem.request.settings.factor == "always":
            return f"-{MULTIGRID_PREFIX}factor is always"
        if self.is_direct and problem.needs_factor:
            return STALLED if has_stalled else "the matrix has constraints, but no second field was found"
        if refused:
            return f"no {refused[0]}, since {self._refusals[refused[0]]}"
        return f"{before} has cost more" if before else "it looks cheapest"

    def _tell(self, problem: Problem) -> None:
        log = problem.request.log
        if problem.request.is_inner:
            return
        log.add(Kind.METHOD, self.name)
        if not self.is_direct:
            self._tell_why_not_direct(log, problem)
        if self.is_last_resort and problem.matrix.getSize()[0]:
            log.say(f"{self.method.view()[0]} runs, since {self._refusals[USUAL]}")

    def _tell_why_not_direct(self, log: Log, problem: Problem) -> None:
        log.add(Kind.REFUSAL, DIRECT, self._why_not_direct)
        if DIRECT in self._refusals:
            log.add(
                Kind.ITERATION_TIP, f"A {DIRECT} may be faster, but none is made: {self._why_not_direct}."
            )
        if problem.request.settings.factor == "always" and not self.is_last_resort:
            log.say(f"{self.name} runs, not a {DIRECT}: {self._why_not_direct}")

    @property
    def _why_not_direct(self) -> str:
        return self._refusals.get(DIRECT, f"{self.name} looks cheaper")

    def escalate(self, progress: Progress) -> bool:
        return self.controller.escalate(progress, self._may_factor, self.built.omits_skew)

    def note_solve(self, progress: Progress) -> float:
        """Returns the iterations that reuse has cost a solve by iteration."""
        if self.is_direct:  # the digits of a step or two say nothing of what was asked for
            self.controller.note_solve(progress._replace(digits=USUAL_DIGITS))
            return 0.0
        inner = (each.note_solve(progress) for each in self._inner if each.name)
        return max([self.controller.note_solve(progress), *inner])

    def view(self) -> list[str]:
        first, *rest = self.method.view()
        if self.is_last_resort:
            first += f", since {self._refusals[USUAL]}"
        return [first, *rest] + [f"no {DIRECT}: {self._why_not_direct}"] * (not self.is_direct)
