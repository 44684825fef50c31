"""The finest level alone: a copy of the matrix in blocks, and symmetric Gauss–Seidel on it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from ..amg.cycle import Level
from ..amg.prolongator import divisor_of
from ..amg.smoother import Smoother
from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import logs_of
from ..matrix import kernels
from ..matrix.diagonal import Diagonal
from ..matrix.inspection import EXACT, Symmetry
from ..matrix.mass import LEAST_MASS
from ..matrix.structure import ReorderedCopy
from ..matrix.symmetric_blocks import INDEFINITE, SINGULAR, BlockCopy, entries_in_blocks
from ..matrix.tally import Tally
from ..policy.budget import HEADROOM, copy_bytes, multigrid_bytes
from ..policy.cost_model import CostEstimate, LevelSizes, weighted
from ..policy.reuse import Progress
from .interface import FastCopy, State
from .method import Broken, Method, Problem, Request, Unsuitable, obstacle_to_kernels

MOST_FILL = 2.0  # entries of the blocks over those of the matrix


class FinestLevel(Method):
    """What the smoother alone and the multigrid share. It holds no reference to the user's matrix."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives, self._finest = comm, Collectives(comm.tompi4py()), ExitStack()
        self._forecast = self._copy_bytes = 0.0
        self._is_copied, self._nodal_size = False, 1
        self.close()

    def close(self) -> None:
        self._drop_pattern()
        self._tally = Tally()
        self._loaded: Diagonal | None = None  # of the matrix that `load` has put there since the last update
        self._fast_copy: FastCopy | None = None
        self._contrast = 1.0  # of the diagonal over the rows that are no mere constraints
        self._logs = np.zeros(0)  # of the diagonal
        self._sizes = LevelSizes()

    def _drop_pattern(self) -> None:
        self._finest.close()
        self.matrix: BlockCopy | None = None
        self._pattern: object = None
        vars(self).pop("_level", None)

    def _require_kernels(self, problem: Problem) -> None:
        if obstacle := obstacle_to_kernels(problem.matrix):
            raise Unsuitable(obstacle)
        if problem.inspection.symmetry is Symmetry.UNSYMMETRIC and not problem.request.has_fallback:
            raise Unsuitable("the matrix is far from symmetric")
        if problem.inspection.has_constraints and problem.request.has_fallback:
            raise Unsuitable("the matrix is not positive definite")

    @property
    def _bytes(self) -> float:
        """At the peak on this rank: as a usual mesh needs, or as counted if that is more."""
        return max(self._forecast, self._tally.peak) + self._copy_bytes

    def _require_forecast(self, problem: Problem, uses_gamg: bool) -> None:
        structure, (rows, entries) = problem.structure, problem.own_size
        self._forecast = multigrid_bytes(rows, entries, structure.nodes.size, uses_gamg)
        self._copy_bytes = copy_bytes(
            structure.copies_for_blocks(problem.inspection) * entries, self._comm.size
        )
        problem.require_budget(self._bytes)

    @contextmanager
    def _within_budget(self, problem: Problem, uses_gamg: bool) -> Iterator[None]:
        """Raises OverBudget: at once if a usual mesh would not fit, and within if a pattern does not."""
        self._require_forecast(problem, uses_gamg)

        def require(counted: float) -> None:
            problem.require_budget(max(self._forecast, counted) + self._copy_bytes, HEADROOM)

        tally, unlimited = self._tally, self._tally.require
        tally.require = require
        try:
            yield
        finally:
            tally.require = unlimited

    def load(self, matrix: PETSc.Mat, diagonal: Diagonal, probes: Array) -> Array | None:
        if self.matrix is None or self._is_copied:
            return None
        with csr.local_rows(matrix) as rows:
            if self._collectives.sum(kernels.digest(rows.pattern) != self._pattern)[0]:
                return None
            self._loaded = diagonal
            return self.matrix.load(rows, diagonal.values, probes)

    def _block_size(self, rows: csr.LocalRows, nodal_size: int) -> int:
        """1 where the components are hardly coupled, so that blocks would mostly hold zeros."""
        size = divisor_of(nodal_size)
        excess = entries_in_blocks(rows.own, size) - MOST_FILL * len(rows.own.values)
        return 1 if self._collectives.sum(excess)[0] > 0 else size

    def _load(self, matrix: PETSc.Mat, diagonal: Array) -> None:
        with csr.local_rows(matrix) as rows:
            pattern = kernels.digest(rows.pattern)
            if self._collectives.sum(pattern != self._pattern)[0] or self.matrix is None:
                self._drop_pattern()
                size = self._block_size(rows, self._nodal_size)
                fine = BlockCopy(rows, size, self._comm, self._finest, self._tally)
                self.matrix, self._level, self._pattern = fine, Level(fine, Smoother(fine)), pattern
            self.matrix.load(rows, diagonal)

    def update_finest(self, problem: Problem) -> PETSc.Mat:
        """Copy a new matrix into the level and its smoother. Returns it with its rows in that order."""
        structure, found, collectives = problem.structure, problem.inspection, self._collectives
        self._is_copied = bool(structure.copies_for_blocks(found))
        matrix, diagonal = (
            problem.canonical() if self._is_copied else (problem.matrix, problem.diagonal.values)
        )
        self._structure, self._nodal_size = structure, structure.nodes.size
        if self._is_copied or self._loaded is not problem.diagonal:
            self._load(matrix, diagonal)
        (fine, smoother, _), self._loaded = self._level, None
        if not self._is_copied and (found.keeps_columns or found.has_empty_rows):
            fine.isolate(found.is_lone)
            diagonal = fine.main_diagonal.ravel()
        status = smoother.update()
        singular, indefinite = collectives.sum(status == SINGULAR, status == INDEFINITE)
        if singular:
            raise (Unsuitable if problem.request.has_fallback else Broken)("a diagonal block is singular")
        if indefinite:
            raise Unsuitable("the matrix is not positive definite")
        if not fine.fits_single_precision:
            raise Unsuitable("the entries span more than single precision can hold")
        self.rebuilt = {"smoother": "it follows every matrix"}
        copy = ReorderedCopy(fine, structure) if self._is_copied else fine
        self._fast_copy = copy if found.asymmetry <= EXACT else None
        self._logs = problem.diagonal.logs if diagonal is problem.diagonal.values else logs_of(diagonal)
        least, most = collectives.extremes(self._logs[fine.is_linked])
        self._contrast = math.exp(max(0.0, most - least))
        return matrix

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        with self._structure.reordering.in_slots(source, target) as (residual, result):
            if len(residual) != len(self._logs):  # the kernels would not notice
                raise ValueError(
                    f"RecycledGAMG was set up for {len(self._logs)} rows here, not {len(residual)}"
                )
            self._precondition(residual, result)

    def _precondition(self, residual: Array, result: Array) -> None:
        self._level.smoother.before(residual)
        self._level.smoother.after(result)  # its correction stays zero

    @property
    def state(self) -> State:
        tips = ("A symmetric AIJ or BAIJ matrix with a block size would not be copied first.",)
        return State(
            contrast=self._contrast,
            prices=self._sizes.prices,
            fast_copy=self._fast_copy,
            own_bytes=self._bytes,
            set_up_tips=tips * self._is_copied,
        )

    def work_of(self, progress: Progress) -> float:
        return (progress.steps + 1) * self._sizes.iteration


class SmootherAlone(FinestLevel):
    """For a matrix that a mass dominates, so that no error is slow for being smooth."""

    def estimate(self, problem: Problem) -> CostEstimate:
        self._require_kernels(problem)
        if not (mass := problem.least_mass) > LEAST_MASS:
            raise Unsuitable("no mass dominates the matrix")
        return CostEstimate.of_smoother(problem.matrix.getSize()[0], problem.entries, self._comm.size, mass)

    def update(self, problem: Problem) -> None:
        with self._within_budget(problem, uses_gamg=False):
            self.update_finest(problem)
        fine = self._level.matrix
        rows, entries = self._collectives.sum(len(self._logs), weighted(fine.entries, fine.size))
        self._sizes = LevelSizes(rows, entries, entries, ranks=self._comm.size)

    def notices(self, request: Request) -> list[str]:
        return [
            f"-{name} has no effect while the smoother runs alone"
            for name in [*request.gamg.chosen, *request.direct_options]
        ]

    def description(self) -> list[str]:
        head = f"smoother alone: symmetric block Gauss-Seidel, block size {self._level.matrix.size}"
        return [head, *self._structure.description() * self._is_copied]
