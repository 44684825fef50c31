"""The tuned multigrid, and which of its parts follows a new matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..amg.coarsening import COARSEST_ROWS, BlockCoarsening, by_gamg, obstacle_to_blocks, replayed
from ..amg.coarsest import CoarsestSettings
from ..amg.cycle import Cycle, Level
from ..amg.prolongator import Prolongator, divisor_of
from ..amg.smoother import Smoother
from ..backend import csr, events
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import Drift, logs_of
from ..backend.owned import owned
from ..backend.threads import BlasLimit
from ..direct.packages import WITH_PETSC, is_offered
from ..matrix import kernels
from ..matrix.diagonal import Diagonal
from ..matrix.inspection import EXACT, Symmetry
from ..matrix.modes import angle_to, attached_modes
from ..matrix.structure import ReorderedCopy
from ..matrix.symmetric_blocks import INDEFINITE, SINGULAR, BlockCopy, SymmetricBlocks
from ..policy.budget import copy_bytes, multigrid_bytes
from ..policy.cost_model import CostEstimate, FactorSize, LevelSizes, galerkin_work, weighted
from ..policy.rebuild import WITHOUT_ROTATIONS, Rebuild, RebuildPolicy
from ..policy.reuse import Progress
from .interface import State
from .method import Broken, Method, Problem, Request, Unsuitable, obstacle_to_kernels

NEWLY_LINKED = 0.25  # share of the linked rows that an interpolation may know nothing of
FEW_CHANGED = 0.5  # share of the nodes up to which only the coarse rows that they reach are updated
MOST_FILL = 2.0  # entries of the blocks over those of the matrix
LEARNED_MODES = {1: 2, 2: 3, 3: 6}  # by the unknowns of a node
TURNED = 0.05  # sine of the angle between two near null spaces, from which the newer may be the better


class Multigrid(Method):
    """It holds no reference to the user's matrix."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self._finest, self._coarse = ExitStack(), ExitStack()
        self._bytes, self._is_copied = 0.0, False
        self.close()

    def close(self) -> None:
        for resources in (self._coarse, self._finest):
            resources.close()
        self.policy = RebuildPolicy()
        self.matrix: BlockCopy | None = None
        self.cycle: Cycle | None = None
        self._is_current = False  # the finest level holds the matrix of the last update
        self._loaded: Diagonal | None = None  # of the matrix that `load` has put there since
        self._fast_copy: SymmetricBlocks | ReorderedCopy | None = None
        self._work = 0.0  # of rebuilds, until a solve is recorded
        self.contrast = 1.0  # of the diagonal over the rows that are no mere constraints
        self._prolongators: list[Prolongator] | None = None  # they outlive the pattern
        self._why_gamg: str | None = None  # has made them
        self._coarse_fingerprint = np.zeros(0)  # of the matrix in the coarse problem
        self._nodal_size = self._stride = 1
        self._modes: Array | None = None  # learned ones
        self._given_modes = self._built_modes = 0  # the user's: now, and in the interpolation
        self._pattern: object = None
        self._mode_sample: Array | None = None  # a vector of the near null space in the interpolation
        self._was_linked: Array | None = None  # when the interpolation was built
        self._logs = self._coarse_logs = np.zeros(0)  # of the diagonal: now, and in the coarse problem

    def estimate(self, problem: Problem) -> CostEstimate:
        if obstacle := obstacle_to_kernels(problem.matrix):
            raise Unsuitable(obstacle)
        if problem.inspection.symmetry is Symmetry.UNSYMMETRIC and not problem.request.has_fallback:
            raise Unsuitable("the matrix is far from symmetric")
        if problem.inspection.has_constraints and problem.request.has_fallback:
            raise Unsuitable("the matrix is not positive definite")
        return CostEstimate.of_multigrid(problem.matrix.getSize()[0], problem.entries, self._comm.size)

    def load(self, matrix: PETSc.Mat, diagonal: Diagonal, probes: Array) -> Array | None:
        if self.matrix is None or self._is_copied:
            return None
        self._loaded = diagonal
        return self._load(matrix, diagonal.values, probes)

    def _load(self, matrix: PETSc.Mat, diagonal: Array, probes: Array | None = None) -> Array:
        with csr.local_rows(matrix) as rows:
            return self._for_pattern(matrix, rows).load(rows, diagonal, probes)

    def update(self, problem: Problem) -> None:
        structure, uses_gamg = problem.structure, bool(problem.request.gamg.beyond_blocks or self._why_gamg)
        copies = structure.copies_for_blocks(problem.inspection)
        self._bytes = multigrid_bytes(*problem.own_size, structure.nodes.size, uses_gamg)
        self._bytes += copy_bytes(copies * problem.own_size[1], self._comm.size)
        problem.require_budget(self._bytes)
        matrix = self.update_finest(problem)
        with BlasLimit().applied():
            self._update_coarse(matrix, problem)

    def update_finest(self, problem: Problem) -> PETSc.Mat:
        """Copy a new matrix into the finest level and its smoother. Returns its canonical form."""
        structure, found, collectives = problem.structure, problem.inspection, self._collectives
        self._is_copied = bool(structure.copies_for_blocks(found))
        matrix, diagonal = (
            problem.canonical() if self._is_copied else (problem.matrix, problem.diagonal.values)
        )
        had_matrix, self._is_current, given_modes = self._is_current, False, problem.request.given_modes
        self._structure, self._nodal_size = structure, (nodal_size := structure.nodes.size)
        if self._is_copied or self._loaded is not problem.diagonal:
            self._load(matrix, diagonal)
        fine, self._loaded = self.matrix, None
        assert fine is not None
        if not self._is_copied and (found.keeps_columns or found.has_empty_rows):
            fine.isolate(found.is_lone)
            diagonal = fine.main_diagonal.ravel()
        status = self._smoother.update()
        singular, indefinite = collectives.sum(status == SINGULAR, status == INDEFINITE)
        if singular:
            raise (Unsuitable if problem.request.has_fallback else Broken)("a diagonal block is singular")
        if indefinite:
            raise Unsuitable("the matrix is not positive definite")
        if not fine.fits_single_precision:
            raise Unsuitable("the entries span more than single precision can hold")
        if self._has_outgrown_interpolation(fine):
            self.close()
            return self.update_finest(problem)
        copy = ReorderedCopy(fine, structure) if self._is_copied else fine
        self._is_current, self._fast_copy = True, copy if problem.inspection.asymmetry <= EXACT else None
        self._given_modes, self._logs = given_modes, logs_of(diagonal)
        self.policy.growth_by_modes = 1 + self._modes_to_learn / nodal_size
        self.policy.lacks_rotations = nodal_size > 1 and not given_modes and self._modes is None
        least, most = collectives.extremes(self._logs[fine.is_linked])
        self.contrast = math.exp(max(0.0, most - least))
        if given_modes > self._built_modes:
            self.policy.request(Rebuild.INTERPOLATION)
        elif self._have_modes_turned(matrix):
            self.policy.note_turned_modes()
        if problem.inspection.is_new or not had_matrix:
            drift = Drift(self._logs, self._logs if self.cycle is None else self._coarse_logs, collectives)
            self.policy.note_matrix(drift.greatest, drift.root_mean_square)
        return matrix

    def _has_outgrown_interpolation(self, fine: SymmetricBlocks) -> bool:
        """GAMG leaves out rows without links, such as all of a lumped mass matrix, and no rate shows that."""
        if self._was_linked is None:
            return False
        new, linked = self._collectives.sum((fine.is_linked & ~self._was_linked).sum(), fine.is_linked.sum())
        return bool(new > NEWLY_LINKED * linked)

    def _for_pattern(self, matrix: PETSc.Mat, rows: csr.LocalRows) -> BlockCopy:
        pattern = kernels.digest(rows.pattern)
        if self._collectives.sum(pattern != self._pattern)[0] or self.matrix is None:
            self._coarse.close()
            self._finest.close()
            self.cycle = self.matrix = None
            fine = BlockCopy(rows, divisor_of(self._nodal_size), self._comm, self._finest)
            stored = len(rows.own.values) + len(rows.others.values)
            if self._collectives.sum(fine.entries - MOST_FILL * stored)[0] > 0:  # uncoupled components
                self._finest.close()
                fine = BlockCopy(rows, 1, self._comm, self._finest)
            self.matrix, self._smoother = fine, Smoother(fine)
        self._pattern = pattern
        return self.matrix

    def _update_coarse(self, matrix: PETSc.Mat, problem: Problem) -> None:
        """Rebuild what the policy asks for."""
        fine, policy = self.matrix, self.policy
        assert fine is not None
        due = policy.due if self._prolongators is not None else Rebuild.INTERPOLATION
        with owned(matrix.getNullSpace()) as null_space:
            is_singular = bool(null_space.handle)
        if due == Rebuild.INTERPOLATION or self.cycle is None:
            with events.PC_SET_UP:
                self._build_cycle(matrix, problem, due == Rebuild.INTERPOLATION, is_singular)
        elif due:
            has_changed = (fine.fingerprint != self._coarse_fingerprint).reshape(-1, fine.size).any(axis=1)
            changed, nodes = self._collectives.sum(np.count_nonzero(has_changed), fine.nodes)
            self.cycle.update(has_changed if changed < FEW_CHANGED * nodes else None, is_singular)
        else:
            return
        assert self.cycle is not None
        self._coarse_logs, self._coarse_fingerprint = self._logs, fine.fingerprint.copy()
        policy.note_rebuild(max(due, Rebuild.COARSE), self._sizes(self.cycle))
        self._work += policy.sizes.coarse_problem

    def _build_cycle(self, matrix: PETSc.Mat, problem: Problem, coarsens: bool, is_singular: bool) -> None:
        fine, size, request, settings = (
            self.matrix,
            self._nodal_size,
            problem.request,
            problem.request.settings,
        )
        assert fine is not None
        stride = -(-self._comm.size // settings.coarse_ranks)
        self._coarse.close()
        self.cycle, coarsen, self._prolongators = None, replayed(self._prolongators or []), None
        if coarsens or stride != self._stride:
            coarsen, modes = replayed([]), self._near_null_space(matrix)
            has_rotations = self._given_modes > size or self._given_modes == size == 6
            self._why_gamg = obstacle_to_blocks(
                fine, size, size if modes is None else modes.shape[1], request.gamg
            )
            self._mode_sample = modes.sum(axis=1) if modes is not None and has_rotations else None
            self._was_linked, self._built_modes, self._stride = (
                fine.is_linked.copy(),
                self._given_modes,
                stride,
            )
            if self._why_gamg:
                coarsen = replayed(
                    by_gamg(problem.canonical()[0], fine, size, modes, request.gamg, request.pc, stride)
                )
            else:
                modes = np.tile(np.eye(size), (fine.nodes, 1)) if modes is None else modes
                choices = request.gamg.aggregates
                if request.budget.option:  # a larger factor would not be foreseen
                    choices = choices._replace(coarsest_rows=choices.coarsest_rows or COARSEST_ROWS[0])
                coarsen = BlockCoarsening(modes, has_rotations, choices, stride)
            del modes
        package = settings.coarse_solver or next(filter(is_offered, WITH_PETSC))
        coarsest = CoarsestSettings(
            "mumps" if stride < self._comm.size else package, request.direct_options, stride
        )
        self.cycle = Cycle(Level(fine, self._smoother), coarsen, coarsest, is_singular, self._coarse)
        self._prolongators = [each.prolongator for each in self.cycle.interpolations]

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        assert self.cycle is not None
        with self._structure.reordering.in_slots(source, target) as (residual, result):
            if len(residual) != len(self._logs):  # the kernels would not notice
                raise ValueError(
                    f"RecycledGAMG was set up for {len(self._logs)} rows here, not {len(residual)}"
                )
            self.cycle.apply(residual, result)

    def _near_null_space(self, matrix: PETSc.Mat) -> Array | None:
        """The matrix's own or the translations, and the learned modes. None if GAMG's default will do."""
        size, learned = self._nodal_size, None if self._given_modes else self._modes
        with owned(matrix.getNearNullSpace()) as attached:
            if attached.handle:
                columns = attached_modes(attached, matrix)
            elif learned is None:
                return None
            else:
                columns = np.eye(size)[np.arange(len(learned)) % size]
        return columns if learned is None else np.hstack([columns, learned])

    def _have_modes_turned(self, matrix: PETSc.Mat) -> bool:
        """Since the interpolation was built. Looked at only when the iterations have risen."""
        if self._mode_sample is None or not self._given_modes or not self.policy.suspects_modes:
            return False
        modes = self._near_null_space(matrix)
        return modes is not None and angle_to(self._mode_sample, modes, self._collectives) > TURNED

    @property
    def _modes_to_learn(self) -> int:
        return LEARNED_MODES.get(self._nodal_size, max(LEARNED_MODES.values()))

    def offer_modes(self, available: int, slowest: Callable[[int], Array]) -> bool:
        """Take the solver's slowest modes for the next interpolation, if that pays."""
        count = self._modes_to_learn
        if self._built_modes or available < count or not self.policy.wants_modes:
            return False
        modes = self._structure.reordering.columns_to_slots(slowest(count))
        # Earlier ones are no longer slow, just because the interpolation holds them.
        self._modes = (
            modes if self._modes is None else np.hstack([self._modes[:, :count], modes[:, : count // 2]])
        )
        self.policy.note_modes()
        return True

    def _sizes(self, cycle: Cycle) -> LevelSizes:
        entries = [weighted(level.matrix.entries, level.matrix.size) for level in cycle.levels]
        transfers = galerkin = 0.0
        for (matrix, *_), each in zip(cycle.levels, cycle.interpolations):
            transfers += weighted(each.entries, each.prolongator.width)
            galerkin += each.galerkin.share * galerkin_work(
                each.galerkin.products, matrix.size, each.prolongator.width
            )
        counts = self._collectives.sum(
            len(self._logs), entries[0], entries[0] + 2.5 * sum(entries[1:]), transfers, galerkin
        )
        coarsest = cycle.coarsest
        last = (
            FactorSize(cycle.interpolations[-1].total, coarsest.factor_entries) if coarsest else FactorSize()
        )
        return LevelSizes(*counts, last, self._comm.size, bool(self._why_gamg))  # type: ignore[call-arg, arg-type, misc]

    def work_of(self, progress: Progress) -> float:
        """Of a solve and its rebuilds, but for what the modes that are still to be learned will save."""
        share = 1 - WITHOUT_ROTATIONS * self.policy.lacks_rotations
        return self._work + share * (progress.steps + 1) * self.policy.sizes.iteration

    @property
    def state(self) -> State:
        prices, is_stale = self.policy.sizes.prices, self.policy.is_stale
        return State(
            contrast=self.contrast,
            prices=prices,
            fast_copy=self._fast_copy,
            is_stale=is_stale,
            own_bytes=self._bytes,
        )

    def record(self, progress: Progress) -> float:
        self._work = 0.0
        return self.policy.note_solve(progress)

    @property
    def is_due(self) -> bool:
        return bool(self.policy.due)

    def request_rebuild(self, abandoned: Progress | None = None) -> None:
        self.policy.request(Rebuild.INTERPOLATION if abandoned is None else Rebuild.COARSE)

    def notices(self, request: Request) -> list[str]:
        package = self.cycle.coarsest.package if self.cycle and self.cycle.coarsest else None
        idle = [name for name in request.direct_options if not name.startswith(f"mat_{package}_")]
        return [f"-{name} has no effect on the tuned cycle" for name in [*request.gamg.cycle_options, *idle]]

    def description(self) -> list[str]:
        cycle, policy = self.cycle, self.policy
        assert cycle is not None
        rows = [int(policy.sizes.rows), *(interpolation.total for interpolation in cycle.interpolations)]
        coarsest = cycle.coarsest
        solver = f"Cholesky by {coarsest.package}" if coarsest else "left out"
        if coarsest and coarsest.failure:
            solver = f"left out, since {coarsest.failure}"
        learned = "" if self._modes is None else f" and {self._modes.shape[1]} learned modes"
        return [
            f"tuned cycle: V(1,1) with block Gauss-Seidel, block size {cycle.levels[0].matrix.size}",
            f"unknowns by level: {', '.join(map(str, rows))}",
            "near null space: " + ("the matrix's own" if self._built_modes else f"translations{learned}"),
            "coarsening: "
            + (f"by GAMG, since {self._why_gamg}" if self._why_gamg else "smoothed aggregation in blocks"),
            f"coarsest level: {solver}",
            f"{policy.matrices} matrices, {policy.coarse_builds} coarse problems, "
            f"{policy.interpolation_builds} interpolations so far",
            *self._structure.description() * self._is_copied,
        ]
