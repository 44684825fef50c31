"""The tuned multigrid, and which of its parts follows a new matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..amg.coarsest import CoarsestSettings
from ..amg.cycle import MOST_GROWTH, Cycle
from ..amg.hierarchy import Hierarchy, Recipe
from ..backend import csr, events
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import Drift
from ..backend.threads import BlasLimit
from ..direct.packages import WITH_PETSC, is_offered
from ..direct.solver import COARSE, STIFF, idle_options
from ..matrix.kernels import PADDED
from ..policy.cost_model import CostEstimate
from ..policy.rebuild import Rebuild, RebuildPolicy
from ..policy.reuse import Progress
from .interface import State
from .kept_region import SEARCH, KeptRegion
from .method import Problem, Request
from .probe import LEAST_GAIN, MOST_GAIN, SUDDEN, SmoothProbe
from .smoother import FinestLevel

ATTACH_MODES = "If this is a solid or a shell, attach its rigid-body modes or give its coordinates."
SMALL_FACTOR = 3e6  # entries that the coarsest level's factor may always have
NEWLY_LINKED = 0.25  # share of the linked rows that an interpolation may know nothing of


class Signature(NamedTuple):
    """What an interpolation is built for within a layout. The coarsest level is on every `stride`-th rank."""

    block_size: int
    given_modes: int
    is_singular: bool
    stride: int


class Multigrid(FinestLevel):
    def __init__(self, comm: PETSc.Comm) -> None:
        self._hierarchy, self.region = Hierarchy(), KeptRegion(Collectives(comm.tompi4py()))
        super().__init__(comm)

    def close(self) -> None:
        super().close()
        self.policy, self._hierarchy = RebuildPolicy(), Hierarchy()
        self._work = 0.0  # of rebuilds, until a solve is recorded
        self._signature = Signature(0, 0, False, 0)
        self._probe: SmoothProbe | None = None
        self._least_gain = LEAST_GAIN  # that is asked of an old interpolation
        self._was_linked: Array | None = None  # when the interpolation was built
        self._coarse_logs = np.zeros(0)  # of the diagonal in the coarse problem
        self.region = KeptRegion(self._collectives)
        self._seeks_region = self._has_sought = False  # at the next update; for the present matrix
        self._searched = 0  # the number of the interpolation at the last search

    def _drop_pattern(self) -> None:
        self.region.drop_factor()
        self._hierarchy.drop_cycle()
        super()._drop_pattern()

    @property
    def cycle(self) -> Cycle | None:
        return self._hierarchy.cycle

    def estimate(self, problem: Problem) -> CostEstimate:
        self._require_kernels(problem)
        return CostEstimate.of_multigrid(problem.matrix.getSize()[0], problem.entries, self._comm.size)

    def update(self, problem: Problem) -> None:
        with self._within_budget(problem, self._foresees_gamg(problem)):
            self._update(problem)
        self._sizes = self.policy.sizes

    def _foresees_gamg(self, problem: Problem) -> bool:
        """To coarsen, so that the first budget that a refusal names is enough."""
        request, structure = problem.request, problem.structure
        if request.gamg.beyond_blocks or self._hierarchy.why_gamg or request.given_modes > max(PADDED):
            return True
        if (
            self.matrix is not None
            or not request.budget.option
            or structure.copies_for_blocks(problem.inspection)
        ):
            return False
        with csr.local_rows(problem.matrix) as rows:
            return self._block_size(rows, structure.nodes.size) != structure.nodes.size

    def _update(self, problem: Problem) -> None:
        matrix = self.update_finest(problem)
        recipe, policy = self._recipe(matrix, problem), self.policy
        self._review_interpolation(problem, recipe)
        if is_new := problem.inspection.is_new or not policy.matrices:
            drift = Drift(
                self._logs, self._logs if self.cycle is None else self._coarse_logs, self._collectives
            )
            policy.note_matrix(drift.greatest, drift.root_mean_square)
            self._has_sought = False
        with BlasLimit().applied():
            if due := max(policy.due, Rebuild(self.cycle is None)):
                self._rebuild(due, recipe)
            # Another solver cannot ask for the search when it finds the cycle slow.
            is_blind = due is Rebuild.INTERPOLATION and not problem.request.has_own_solver
            self._update_region(matrix, problem, is_new, self._seeks_region or is_blind)
            if self._probe is not None and is_new:
                self._follow_sudden_change(self._probe, recipe)
            if self._probe is None:
                self._renew_probe()

    def _review_interpolation(self, problem: Problem, recipe: Recipe) -> None:
        """Request a new one if the structure has changed."""
        policy = self.policy
        # Modes that a later matrix lacks are still the best that are known.
        modes = max(problem.request.given_modes, self._signature.given_modes)
        signature = Signature(self._level.matrix.size, modes, recipe.is_singular, recipe.coarsest.stride)
        if signature != self._signature:
            reason = "the nodes, the modes or the options are new" if policy.matrices else "there was none"
            self._signature = signature
            self.region.forget()
            policy.request(Rebuild.INTERPOLATION, reason)
        elif self._has_outgrown_interpolation():
            self.region.forget()
            policy.request(Rebuild.INTERPOLATION, "it knows too few of the linked rows")
        elif problem.has_new_bodies and self.region.rows is None:  # stiff links come and go within a region
            policy.request(Rebuild.INTERPOLATION, "a part has come loose")
        elif policy.suspects_modes and self._hierarchy.have_modes_turned(self._level, recipe):
            policy.request(Rebuild.INTERPOLATION, "the rigid-body modes have turned")

    def _image(self, values: Array) -> Array:
        self._level.matrix.multiply(values, image := np.empty_like(values))
        return image

    def _preconditioned(self, values: Array) -> Array:
        self._precondition(values, result := np.empty_like(values))
        return result

    def _renew_probe(self) -> None:
        assert self.cycle is not None
        scales = abs(self._level.matrix.main_diagonal).ravel()
        self._probe = SmoothProbe(scales, self._image, self.cycle.roughly, self._collectives)

    def _follow_sudden_change(self, probe: SmoothProbe, recipe: Recipe) -> None:
        """A new coarse problem mends a change of mass. A support that is gone needs a new interpolation."""
        maps, policy, probe.applications = (self._image, self._preconditioned), self.policy, 0
        assert self.cycle is not None
        least = 0.0 if recipe.is_singular else self._least_gain  # no cycle removes a null vector
        if probe.has_changed(self._image, self.cycle.roughly):
            gain = probe.gain(*maps)
            if policy.has_stale_coarse_problem and not self._least_gain <= gain <= MOST_GAIN:
                policy.request(Rebuild.COARSE, SUDDEN)
                self._rebuild(Rebuild.COARSE, recipe)
                gain = probe.gain(*maps)
            if gain < least:
                policy.request(Rebuild.INTERPOLATION, SUDDEN)
                self._rebuild(Rebuild.INTERPOLATION, recipe)
                self._least_gain = min(LEAST_GAIN, probe.gain(*maps) / 3)  # a new one may do no better
            probe.accept(self._image)
        self._work += probe.applications * policy.sizes.iteration

    def _has_outgrown_interpolation(self) -> bool:
        """Rows without links are in no aggregate, such as all of a lumped mass matrix. No rate shows that."""
        if self._was_linked is None:
            return False
        is_linked = self._level.matrix.is_linked
        new, linked = self._collectives.sum(
            np.count_nonzero(is_linked > self._was_linked), np.count_nonzero(is_linked)
        )
        return bool(new > NEWLY_LINKED * linked)

    def _recipe(self, matrix: PETSc.Mat, problem: Problem) -> Recipe:
        request, ranks = problem.request, self._comm.size
        stride, aggregates = -(-ranks // request.settings.coarse_ranks), request.gamg.aggregates
        package = (
            "mumps"
            if stride < ranks
            else request.settings.coarse_solver or next(filter(is_offered, WITH_PETSC))
        )
        most = max(SMALL_FACTOR, MOST_GROWTH * problem.entries)
        coarsest = CoarsestSettings(package, request.direct_options, stride, most)

        def for_gamg() -> PETSc.Mat:
            self._require_forecast(problem, uses_gamg=True)
            return problem.canonical()[0]

        recipe = Recipe(matrix, for_gamg, self._nodal_size, request.pc, request.gamg, aggregates, coarsest)
        is_fixed = request.budget.option or aggregates.coarsest_rows  # a forecast needs the factor's size
        return recipe.with_small_coarsest() if is_fixed else recipe

    def _rebuild(self, part: Rebuild, recipe: Recipe) -> None:
        name = "interpolation" if part is Rebuild.INTERPOLATION else "coarse problem"
        self.rebuilt = {**self.rebuilt, name: self.policy.reason if self.policy.due else "the pattern is new"}
        if part is Rebuild.INTERPOLATION:
            self._probe = None
            with events.PC_SET_UP:
                self._hierarchy.coarsen(self._level, recipe)
            self._was_linked = self._level.matrix.is_linked.copy()
        else:
            self._hierarchy.update(self._level, recipe)
        self._coarse_logs = self._logs
        self.policy.note_rebuild(part, replace(self._hierarchy.sizes, region=self.policy.sizes.region))
        self._work += self.policy.sizes.coarse_problem

    def _update_region(self, matrix: PETSc.Mat, problem: Problem, is_new: bool, must_seek: bool) -> None:
        assert self.cycle is not None
        region, policy = self.region, self.policy
        if is_new:
            region.note_matrix()
        if must_seek or region.may_have_moved:
            self._seeks_region, self._has_sought, self._searched = False, True, policy.interpolation_builds
            self._work += SEARCH * policy.sizes.iteration
            region.seek(self.cycle)
        elif region.rows is None or (region.solver and not is_new):
            return
        is_lone = np.zeros(len(self._logs), bool) if self._is_copied else problem.inspection.is_lone
        size = region.factor(matrix, is_lone, problem, self._bytes)
        policy.sizes = replace(policy.sizes, region=size)
        if region.solver:
            self.rebuilt = {**self.rebuilt, "stiff region": "the cycle cannot smooth those nodes"}
            self._work += size.analysis + size.factorisation

    def _precondition(self, residual: Array, result: Array) -> None:
        assert self.cycle is not None
        if self.region.solver:
            self.region.solver.apply(self.cycle.apply, residual, result)
        else:
            self.cycle.apply(residual, result)

    def work_of(self, progress: Progress) -> float:
        return self._work + super().work_of(progress)

    @property
    def state(self) -> State:
        state, why_gamg = super().state, self._hierarchy.why_gamg
        return state._replace(
            is_stale=self.policy.is_stale,
            own_bytes=self._bytes + self.region.own_bytes,
            set_up_tips=state.set_up_tips
            + (f"GAMG coarsens, which is slower, since {why_gamg}.",) * bool(why_gamg),
            iteration_tips=(ATTACH_MODES,) * (self._nodal_size > 1 and not self._signature.given_modes),
        )

    def record(self, progress: Progress) -> float:
        self._work, self._seeks_region = 0.0, self._seeks_region or self.is_overdue(progress)
        return self.policy.note_solve(progress)

    def is_overdue(self, progress: Progress) -> bool:
        """A stiff region may have come with this matrix."""
        return not self._has_sought and self.policy.has_slowed_down(
            progress, self._searched == self.policy.interpolation_builds
        )

    @property
    def is_due(self) -> bool:
        return bool(self.policy.due) or self._seeks_region

    def request_rebuild(self, abandoned: Progress | None = None) -> None:
        if abandoned is not None:
            self._seeks_region, self._work = True, self.work_of(abandoned)
        if abandoned is None or self.policy.has_stale_coarse_problem:
            self.policy.request(
                Rebuild.INTERPOLATION if abandoned is None else Rebuild.COARSE,
                "a solve was slow, or the program asked",
            )

    def notices(self, request: Request) -> list[str]:
        packages = {COARSE: self.cycle.coarsest.package} if self.cycle and self.cycle.coarsest else {}
        packages |= {STIFF: self.region.solver.analysis.package} if self.region.solver else {}
        idle = idle_options(request.direct_options, packages)
        return [f"-{name} has no effect on the tuned cycle" for name in [*request.gamg.cycle_options, *idle]]

    def description(self) -> list[str]:
        policy = self.policy
        return [
            f"tuned cycle: V(1,1) with block Gauss-Seidel, block size {self._level.matrix.size}",
            *self._hierarchy.description(int(policy.sizes.rows)),
            *self.region.description(),
            f"{policy.matrices} matrices, {policy.coarse_builds} coarse problems, "
            f"{policy.interpolation_builds} interpolations so far",
            *self._structure.description() * self._is_copied,
        ]
