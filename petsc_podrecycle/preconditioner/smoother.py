"""The finest level alone: a copy of the matrix in blocks, and symmetric Gauss–Seidel on it."""

from __future__ import annotations

import math
from contextlib import ExitStack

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
from ..matrix.structure import ReorderedCopy
from ..matrix.symmetric_blocks import INDEFINITE, SINGULAR, BlockCopy
from ..policy.budget import copy_bytes, multigrid_bytes
from ..policy.cost_model import CostEstimate, LevelSizes, weighted
from ..policy.reuse import Progress
from .interface import FastCopy, State
from .method import Broken, Method, Problem, Request, Unsuitable, obstacle_to_kernels

MOST_FILL = 2.0  # entries of the blocks over those of the matrix
SAMPLE, GOLDEN = 24, (5**0.5 - 1) / 2  # rows on each rank, and a step between them that no mesh shares
LEAST_MASS = 0.05  # a row's sum over its diagonal entry; with less, smooth errors need a coarse level


class FinestLevel(Method):
    """What the smoother alone and the multigrid share. It holds no reference to the user's matrix."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives, self._finest = comm, Collectives(comm.tompi4py()), ExitStack()
        self._bytes, self._is_copied, self._nodal_size = 0.0, False, 1
        self.close()

    def close(self) -> None:
        self._drop_pattern()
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

    def _require_budget(self, problem: Problem, uses_gamg: bool) -> None:
        structure, (rows, entries) = problem.structure, problem.own_size
        self._bytes = multigrid_bytes(rows, entries, structure.nodes.size, uses_gamg)
        self._bytes += copy_bytes(structure.copies_for_blocks(problem.inspection) * entries, self._comm.size)
        problem.require_budget(self._bytes)

    def load(self, matrix: PETSc.Mat, diagonal: Diagonal, probes: Array) -> Array | None:
        if self.matrix is None or self._is_copied:
            return None
        self._loaded = diagonal
        return self._load(matrix, diagonal.values, probes)

    def _load(self, matrix: PETSc.Mat, diagonal: Array, probes: Array | None = None) -> Array:
        with csr.local_rows(matrix) as rows:
            pattern, stored = kernels.digest(rows.pattern), len(rows.own.values) + len(rows.others.values)
            if self._collectives.sum(pattern != self._pattern)[0] or self.matrix is None:
                self._drop_pattern()
                fine = BlockCopy(rows, divisor_of(self._nodal_size), self._comm, self._finest)
                if self._collectives.sum(fine.entries - MOST_FILL * stored)[0] > 0:  # uncoupled components
                    self._finest.close()
                    fine = BlockCopy(rows, 1, self._comm, self._finest)
                self.matrix, self._level, self._pattern = fine, Level(fine, Smoother(fine)), pattern
            return self.matrix.load(rows, diagonal, probes)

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
        self._fast_copy, self._logs = copy if found.asymmetry <= EXACT else None, logs_of(diagonal)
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
        matrix, first, masses = problem.matrix, problem.matrix.getOwnershipRange()[0], [math.inf]
        is_dominated, diagonal = problem.inspection.is_dominated, problem.diagonal.scales
        for row in (
            int(len(diagonal) * (number * GOLDEN % 1)) for number in range(1, SAMPLE * bool(len(diagonal)))
        ):
            if masses[-1] > LEAST_MASS and not is_dominated[row]:  # SBAIJ gives no whole row
                masses.append(
                    0 if "sbaij" in matrix.getType() else matrix.getRow(first + row)[1].sum() / diagonal[row]
                )
        if not (mass := self._collectives.extremes(np.array(masses))[0]) > LEAST_MASS:
            raise Unsuitable("no mass dominates the matrix")
        return CostEstimate.of_smoother(matrix.getSize()[0], problem.entries, self._comm.size, mass)

    def update(self, problem: Problem) -> None:
        self._require_budget(problem, uses_gamg=False)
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
