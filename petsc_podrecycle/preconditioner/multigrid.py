"""The tuned multigrid, and which of its parts follows a new matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..amg.coarsest import CoarsestSettings
from ..amg.cycle import MOST_GROWTH, Cycle
from ..amg.hierarchy import Hierarchy, Recipe
from ..backend import csr, events
from ..backend.arrays import Array
from ..backend.log import Kind
from ..backend.threads import BlasLimit
from ..direct.packages import WITH_PETSC, is_offered
from ..direct.solver import COARSE, STIFF, idle_options
from ..matrix.kernels import PADDED
from ..policy.ageing import Part
from ..policy.cost_model import CostEstimate, LevelSizes
from .kept_region import SEARCH, KeptRegion
from .method import Built, Problem, Refusal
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


IN_WORDS = "the block size", "the number of modes", "the null space", "the option coarse_ranks"


class Multigrid(FinestLevel):
    def __init__(self, comm: PETSc.Comm) -> None:
        self._hierarchy, self.region = Hierarchy(), KeptRegion(comm)
        super().__init__(comm)

    def close(self) -> None:
        super().close()
        self._hierarchy, self._sizes, self._has_old_values = Hierarchy(), LevelSizes(), False
        self.matrices = self.coarse_builds = self.interpolation_builds = 0  # for the view
        self._signature = Signature(0, 0, False, 0)
        self._probe: SmoothProbe | None = None
        self._least_gain = LEAST_GAIN  # that is asked of an old interpolation
        self._was_linked: Array | None = None  # when the interpolation was built
        self.region.forget()

    def _drop_pattern(self) -> None:
        self.region.drop_factor()
        self._hierarchy.drop_cycle()
        super()._drop_pattern()

    @property
    def cycle(self) -> Cycle | None:
        return self._hierarchy.cycle

    def estimate(self, problem: Problem) -> CostEstimate | Refusal:
        rows, ranks = problem.matrix.getSize()[0], self._comm.size
        return self._refusal(problem) or CostEstimate.of_multigrid(rows, problem.entries, ranks)

    def update(self, problem: Problem, parts: Part, cause: str) -> Built | Refusal:
        with self._within_budget(problem, self._foresees_gamg(problem)):
            if isinstance(matrix := self._update_finest(problem), Refusal):
                return matrix
            self._parts, self._work, self._log = Part.NOTHING, 0.0, problem.request.log  # of this update
            with BlasLimit().applied():
                has_moved = self._update_levels(matrix, problem, parts, cause)
        self._tell(problem)
        prices = replace(self._sizes, region=self.region.size).prices
        built = self._built(problem, prices._replace(search=SEARCH * prices.iteration), self.region.own_bytes)
        has_region_moved = None if self.region.found is None else has_moved
        if problem.skew_rows is not None:
            built = built._replace(state=built.state._replace(is_definite=False))
        return built._replace(parts=self._parts, work=self._work, has_region_moved=has_region_moved)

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

    def _update_levels(self, matrix: PETSc.Mat, problem: Problem, parts: Part, cause: str) -> bool:
        """True if a search has found the stiff region moved."""
        recipe, is_new = self._recipe(matrix, problem), problem.inspection.is_new or not self.matrices
        self._has_old_values |= is_new
        if (fault := self._fault_of_interpolation(problem, recipe, parts)) or Part.STRUCTURE in parts:
            self._rebuild(Part.STRUCTURE, recipe, fault or cause)
        elif Part.VALUES in parts or self.cycle is None:
            self._rebuild(Part.VALUES, recipe, cause if Part.VALUES in parts else "the pattern is new")
        self.matrices += is_new
        # Another solver cannot ask for the search when it finds the cycle slow.
        is_blind = Part.STRUCTURE in self._parts and not problem.request.has_own_solver
        has_moved = self._update_region(matrix, problem, is_new, Part.REGION in parts or is_blind)
        if self._probe is not None and is_new:
            self._follow_sudden_change(self._probe, recipe)
        if self._probe is None:
            assert self.cycle is not None
            scales = abs(self._level.matrix.main_diagonal).ravel()
            self._probe = SmoothProbe(scales, self._image, self.cycle.roughly, self._collectives)
        return has_moved

    def _fault_of_interpolation(self, problem: Problem, recipe: Recipe, parts: Part) -> str | None:
        """Why the one that is kept does not suit this matrix."""
        has_outgrown = self._outgrowing()
        has_new_bodies = problem.has_new_bodies  # always counted, for the next matrix to be compared with
        # Modes that a later matrix lacks are still the best that are known.
        modes = max(problem.request.given_modes, self._signature.given_modes)
        signature = Signature(self._level.matrix.size, modes, recipe.is_singular, recipe.coarsest.stride)
        if signature != self._signature:
            changed = [name for name, new, old in zip(IN_WORDS, signature, self._signature) if new != old]
            self._signature = signature
            self.region.forget()
            return f"{changed[0]} has changed" if self.matrices else "there was none"
        if has_outgrown():
            self.region.forget()
            return "it knows too few of the linked rows"
        if has_new_bodies and self.region.rows is None:  # stiff links come and go within a region
            return "a part has come loose"
        if Part.MODES in parts and self._hierarchy.have_modes_turned(self._level, recipe):
            return "the rigid-body modes have turned"
        return None

    def _image(self, values: Array) -> Array:
        self._level.matrix.multiply(values, image := np.empty_like(values))
        return image

    def _preconditioned(self, values: Array) -> Array:
        self._precondition(values, result := np.empty_like(values))
        return result

    def _follow_sudden_change(self, probe: SmoothProbe, recipe: Recipe) -> None:
        """A new coarse problem mends a change of mass. A support that is gone needs a new interpolation."""
        maps, probe.applications = (self._image, self._preconditioned), 0
        assert self.cycle is not None
        least = 0.0 if recipe.is_singular else self._least_gain  # no cycle removes a null vector
        if probe.has_changed(self._image, self.cycle.roughly):
            gain = probe.gain(*maps)
            if self._has_old_values and not self._least_gain <= gain <= MOST_GAIN:
                self._rebuild(Part.VALUES, recipe, SUDDEN)
                gain = probe.gain(*maps)
            if gain < least:
                self._rebuild(Part.STRUCTURE, recipe, SUDDEN)
                self._least_gain = min(LEAST_GAIN, probe.gain(*maps) / 3)  # a new one may do no better
            probe.accept(self._image)
        self._work += probe.applications * self._sizes.prices.iteration

    def _outgrowing(self) -> Callable[[], bool]:
        """Rows without links are in no aggregate, such as all of a lumped mass matrix. No rate shows that."""
        is_linked = self._level.matrix.is_linked
        if self._was_linked is None:
            return lambda: False
        counts = self._collectives.later(*map(np.count_nonzero, (is_linked > self._was_linked, is_linked)))
        return lambda: bool(counts()[0] > NEWLY_LINKED * counts()[1])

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

    def _rebuild(self, part: Part, recipe: Recipe, cause: str) -> None:
        self._log.add(Kind.BUILT, "interpolation" if part is Part.STRUCTURE else "coarse problem", cause)
        if part is Part.STRUCTURE:
            self._probe = None
            with events.PC_SET_UP:
                self._hierarchy.coarsen(self._level, recipe)
            self._was_linked = self._level.matrix.is_linked.copy()
            self.interpolation_builds += 1
        else:
            self._hierarchy.update(self._level, recipe)
        self._sizes, self._has_old_values = self._hierarchy.sizes, False
        self._parts, self._work = self._parts | part, self._work + self._sizes.prices.values
        self.coarse_builds += 1

    def _update_region(self, matrix: PETSc.Mat, problem: Problem, is_new: bool, must_seek: bool) -> bool:
        assert self.cycle is not None
        region = self.region
        has_moved = must_seek and region.seek(self.cycle)
        if must_seek:
            self._parts |= Part.REGION
            self._work += SEARCH * self._sizes.prices.iteration
        given = problem.skew_rows if problem.request.penalty is None else problem.request.penalty.rows
        if given is not None:
            given = problem.structure.reordering.to_slots(1.0 * given) > 0
        self._is_symmetric = given is None
        region.choose_rows(given, self._level.matrix.size)
        if must_seek or is_new or not region.solver:
            if problem.skew_rows is not None:
                matrix = problem.canonical(keeps_skew=True)[0]
            is_lone = problem.inspection.is_lone
            if problem.structure.nodes.places is not None:
                is_lone = np.zeros(self._level.matrix.main_diagonal.size, bool)
            region.factor(matrix, is_lone, problem, self._bytes)
            if region.solver:
                self._log.add(Kind.BUILT, "stiff region", "the cycle cannot smooth those nodes")
                self._work += region.size.analysis + region.size.factorisation
        return has_moved

    def _precondition(self, residual: Array, result: Array, transposed: bool = False) -> None:
        """With rows that were given, the region is solved on one side of the cycle alone."""
        assert self.cycle is not None
        if self.region.solver:
            before, after = self._is_symmetric or transposed, self._is_symmetric or not transposed
            self.region.solver.apply(self.cycle.apply, residual, result, before, after)
        else:
            self.cycle.apply(residual, result)

    def _tell(self, problem: Problem) -> None:
        request, log = problem.request, self._log
        if why_gamg := self._hierarchy.why_gamg:
            log.add(Kind.SET_UP_TIP, f"GAMG coarsens, which is slower, since {why_gamg}.")
        if self._nodal_size > 1 and not self._signature.given_modes:
            log.add(Kind.ITERATION_TIP, ATTACH_MODES)
        packages = {COARSE: self.cycle.coarsest.package} if self.cycle and self.cycle.coarsest else {}
        packages |= {STIFF: self.region.solver.analysis.package} if self.region.solver else {}
        for name in [*request.gamg.cycle_options, *idle_options(request.direct_options, packages)]:
            log.say(f"-{name} has no effect on the tuned cycle")

    def view(self) -> list[str]:
        return [
            f"tuned cycle: V(1,1) with block Gauss-Seidel, block size {self._level.matrix.size}",
            *self._hierarchy.description(int(self._sizes.rows)),
            *self.region.view(),
            f"{self.matrices} matrices, {self.coarse_builds} coarse problems, "
            f"{self.interpolation_builds} interpolations so far",
            *self._structure.description() * self._is_copied,
        ]
