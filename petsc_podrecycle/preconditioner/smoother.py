"""The finest level alone: a copy of the matrix in blocks, and symmetric Gauss–Seidel on it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from petsc4py import PETSc

from ..amg.cycle import Level
from ..amg.prolongator import divisor_of
from ..amg.smoother import Smoother
from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.log import Kind
from ..matrix import kernels
from ..matrix.diagonal import Diagonal
from ..matrix.inspection import EXACT, Symmetry
from ..matrix.mass import LEAST_MASS
from ..matrix.program import SOURCE, TARGET, Program
from ..matrix.structure import ReorderedCopy
from ..matrix.symmetric_blocks import INDEFINITE, SINGULAR, BlockCopy, entries_in_blocks
from ..matrix.tally import Tally
from ..policy.ageing import Part
from ..policy.budget import HEADROOM, copy_bytes, multigrid_bytes
from ..policy.cost_model import CostEstimate, LevelSizes, Prices, weighted
from .interface import FastCopy, State
from .method import Broken, Built, Problem, Refusal, obstacle_to_kernels

MOST_FILL = 2.0  # entries of the blocks over those of the matrix
REORDERED = "The matrix would not be copied first if the unknowns of each node followed each other."
CONVERTED = "As AIJ, the matrix would not be copied first."
NOT_DEFINITE = "the matrix is not positive definite"


class FinestLevel:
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

    def _drop_pattern(self) -> None:
        self._finest.close()
        self.matrix: BlockCopy | None = None
        self._pattern: object = None
        for name in ("_level", "_sweep"):
            vars(self).pop(name, None)

    def _refusal(self, problem: Problem) -> Refusal | None:
        has_fallback = problem.request.has_fallback
        if problem.needs_skew or (problem.inspection.symmetry is Symmetry.UNSYMMETRIC and not has_fallback):
            return Refusal(obstacle_to_kernels(problem.matrix) or "the matrix is far from symmetric")
        if obstacle := obstacle_to_kernels(problem.matrix):
            return Refusal(obstacle)
        if problem.coupling.is_second is not None:
            return Refusal("the matrix has two fields")
        if problem.inspection.has_constraints and has_fallback:
            return Refusal(NOT_DEFINITE)
        return None if problem.coupling.factors is None else Refusal("its rows are scaled")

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

    def _preload(self, matrix: PETSc.Mat, diagonal: Diagonal, probes: Array) -> Array | None:
        if self.matrix is None or self._is_copied:
            return None
        with csr.local_rows(matrix) as rows:
            fits = kernels.digest(rows.pattern) == self._pattern
            misfits = self._collectives.later(not fits)
            images = self.matrix.load(rows if fits else None, diagonal.values, probes)
        if misfits()[0]:
            return None
        self._loaded = diagonal
        return images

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
                self._sweep = Program(self._level.smoother.steps(SOURCE, TARGET), self._collectives)
            self.matrix.load(rows, diagonal)

    def _update_finest(self, problem: Problem) -> PETSc.Mat | Refusal:
        """Copy a new matrix into the level and its smoother. Returns it with its rows in that order."""
        structure, found = problem.structure, problem.inspection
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
        status = smoother.update()
        singular, indefinite = status == SINGULAR, status == INDEFINITE
        if singular and not problem.request.has_fallback:
            raise Broken("a diagonal block is singular")
        if singular or indefinite:
            return Refusal("a diagonal block is singular" if singular else NOT_DEFINITE)
        if not fine.fits_single_precision:
            return Refusal("the entries span more than single precision can hold")
        problem.request.log.add(Kind.BUILT, "smoother", "it follows every matrix")
        return matrix

    def _built(self, problem: Problem, prices: Prices, other_bytes: float = 0.0) -> Built:
        fine, found = self.matrix, problem.inspection
        assert fine is not None
        if self._is_copied and not (
            found.symmetry or problem.request.is_inner
        ):  # else no program can help it
            tip = CONVERTED if self._structure.nodes.places is None else REORDERED
            problem.request.log.add(Kind.SET_UP_TIP, tip)
        copy: FastCopy = ReorderedCopy(fine, self._structure) if self._is_copied else fine
        least, most = fine.linked_extremes()
        state = State(
            contrast=max(1.0, float(most / least)),
            prices=prices,
            fast_copy=copy if found.asymmetry <= EXACT else None,
            own_bytes=self._bytes + other_bytes,
        )
        return Built(state, omits_skew=bool(found.symmetry), load=self._preload)

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        with self._structure.reordering.in_slots(source, target) as (residual, result):
            if len(residual) != (rows := self._level.matrix.main_diagonal.size):  # the kernels cannot tell
                raise ValueError(f"RecycledGAMG was set up for {rows} rows here, not {len(residual)}")
            self._precondition(residual, result, transposed)

    def _precondition(self, residual: Array, result: Array, transposed: bool = False) -> None:
        self._sweep(residual, result)


class SmootherAlone(FinestLevel):
    """For a matrix that a mass dominates, so that no error is slow for being smooth."""

    def estimate(self, problem: Problem) -> CostEstimate | Refusal:
        if refusal := self._refusal(problem):
            return refusal
        if not (mass := problem.least_mass) > LEAST_MASS:
            return Refusal("no mass dominates the matrix")
        return CostEstimate.of_smoother(problem.matrix.getSize()[0], problem.entries, self._comm.size, mass)

    def update(self, problem: Problem, parts: Part, cause: str) -> Built | Refusal:
        with self._within_budget(problem, uses_gamg=False):
            if isinstance(found := self._update_finest(problem), Refusal):
                return found
        for name in [*problem.request.gamg.chosen, *problem.request.direct_options]:
            problem.request.log.say(f"-{name} has no effect while the smoother runs alone")
        fine = self._level.matrix
        rows, entries = self._collectives.sum(fine.main_diagonal.size, weighted(fine.entries, fine.size))
        prices = LevelSizes(rows, entries, entries, ranks=self._comm.size).prices
        return self._built(problem, prices._replace(values=0.0, structure=0.0))

    def view(self) -> list[str]:
        head = f"smoother alone: symmetric block Gauss-Seidel, block size {self._level.matrix.size}"
        return [head, *self._structure.description() * self._is_copied]
