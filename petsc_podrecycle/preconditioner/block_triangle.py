"""For two fields, [A E; F C] in any order of the rows: p = S⁻¹r₂, and then u = A⁻¹(r₁ − E p).

S stands for the Schur complement C − F A⁻¹ E: M. F. Murphy, G. H. Golub and A. J. Wathen, "A note on
preconditioning for indefinite linear systems", SIAM J. Sci. Comput. 21(6), 2000. Each inverse is one
application of an inner preconditioner, which follows the sequence as that of a single field does.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..matrix import kernels
from ..matrix.blocks import FieldBlocks
from ..matrix.modes import attached_modes, null_space_of, orthonormal
from ..policy.ageing import Part
from ..policy.budget import AIJ_ENTRY, FOOTPRINT, multigrid_bytes
from ..policy.cost_model import CostEstimate, Prices
from .interface import FastCopy, State
from .method import Built, InnerPC, Problem, Refusal, obstacle_to_kernels
from .schur import SchurComplement

COPIES = 1.3  # of the matrix: its blocks, and those that make the Schur complement


class _Product:
    """With the first block in its inner preconditioner's faster storage."""

    def __init__(self, blocks: FieldBlocks, first: FastCopy, sign: int) -> None:
        self._blocks, self._first, self._sign = blocks, first, sign

    def multiply(self, x: Array, y: Array) -> None:
        blocks, (first, second) = self._blocks, self._blocks.rows
        u, p = np.ascontiguousarray(x[first]), x[second]
        self._first.multiply(u, image := np.empty_like(u))
        y[first] = blocks.times(0, 1, p) + self._sign * image
        y[second] = blocks.times(1, 0, u).copy() + blocks.times(1, 1, p)

    def multiply_block(self, columns: Array, images: Array) -> None:
        blocks, (first, second) = self._blocks, self._blocks.rows
        u, p = (np.asfortranarray(columns[rows]) for rows in blocks.rows)
        self._first.multiply_block(u, found := np.empty_like(u))
        images[first] = blocks.times_block(0, 1, p) + self._sign * found
        images[second] = blocks.times_block(1, 0, u) + blocks.times_block(1, 1, p)


class BlockTriangle:
    """The first block may be negative definite, and the second equation may have either sign."""

    def __init__(self, comm: PETSc.Comm, new_inner: Callable[[], InnerPC]) -> None:
        self._comm, self._collectives, self._new_inner = comm, Collectives(comm.tompi4py()), new_inner
        self._inner: list[InnerPC] = []
        self._resources = ExitStack()
        self.close()

    def close(self) -> None:
        for each in self._inner:
            each.close()
        self._drop_pattern()

    def _drop_pattern(self) -> None:
        self._resources.close()
        self._blocks: FieldBlocks | None = None
        self._pattern: object = None

    def estimate(self, problem: Problem) -> CostEstimate | Refusal:
        if problem.coupling.is_second is None:
            return Refusal("the matrix has one field")
        return CostEstimate.of_fallback(problem.matrix.getSize()[0], problem.entries, self._comm.size)

    def update(self, problem: Problem, parts: Part, cause: str) -> Built:
        self._inner, request = self._inner or [self._new_inner(), self._new_inner()], problem.request
        copies = COPIES * AIJ_ENTRY * problem.own_size[1]
        of_inner = multigrid_bytes(*problem.own_size, 2, uses_gamg=False) + FOOTPRINT.coarsest
        problem.require_budget(copies + of_inner)
        blocks, self._sign, self._origin = (
            self._split(problem),
            problem.diagonal.sign,
            problem.coupling.origin,
        )
        self._is_symmetric = request.must_be_symmetric
        if self._sign < 0:
            blocks.blocks[0, 0].scale(-1.0)
        with ExitStack() as cleanup:
            self._kind, first, second, self._factors, penalty, self._is_lower = self._schur.stand_ins(
                problem, cleanup
            )
            self._is_augmented = second is None
            modes = self._attach_modes(problem.matrix, first, blocks.rows[0], cleanup)
            built = [self._inner[0].update(first, request.for_block(copies, modes, penalty))]
            if second is not None:
                built.append(self._inner[1].update(second, request.for_block(copies + built[0].own_bytes, 0)))
        self._counts = blocks.blocks[0, 1].getSize()
        main, product = built[0].state, 2 * problem.entries
        copy = _Product(blocks, main.fast_copy, self._sign) if main.fast_copy and second is not None else None
        cycle = sum((each.state.prices or Prices(iteration=4 * product)).iteration for each in built)
        state = State(
            is_definite=self._is_symmetric,
            contrast=main.contrast,
            prices=Prices(product / 2 + cycle, product / 2, cycle),
            fast_copy=copy,
            own_bytes=copies + sum(each.own_bytes for each in built),
        )
        return Built(state, work=10 * product + sum(each.work for each in built))

    def _split(self, problem: Problem) -> FieldBlocks:
        is_second = problem.coupling.is_second
        assert is_second is not None
        with csr.as_aij(problem.matrix) as matrix:
            pattern = object()  # without the kernels, PETSc makes the blocks anew for each matrix
            if not obstacle_to_kernels(matrix):
                with csr.local_rows(matrix) as rows:
                    pattern = kernels.digest(rows.pattern)
            has_moved = self._blocks is None or not np.array_equal(is_second, self._blocks.is_second)
            moved, repatterned = self._collectives.sum(has_moved, pattern != self._pattern)
            if moved or repatterned or self._blocks is None:
                (self.close if moved else self._drop_pattern)()
                self._blocks = FieldBlocks(matrix, is_second, self._collectives, self._resources)
                self._schur, self._pattern = SchurComplement(self._blocks, self._resources), pattern
            else:
                self._blocks.fill(matrix)
        return self._blocks

    def _attach_modes(
        self, matrix: PETSc.Mat, first: PETSc.Mat, rows: Array | slice, cleanup: ExitStack
    ) -> int:
        """Returns their number. Without any, the inner preconditioner recovers them."""
        near = cleanup.enter_context(owned(matrix.getNearNullSpace()))
        if not near.handle:
            return 0
        if (modes := orthonormal(attached_modes(near, matrix)[rows], self._collectives)).shape[1]:
            first.setNearNullSpace(null_space_of(modes, first, cleanup))
        return int(modes.shape[1])

    def _first(self, values: Array, transposed: bool) -> Array:
        assert self._blocks is not None
        found = self._blocks.solved(self._inner[0].method.apply, 0, values, transposed)
        return found if self._sign > 0 or self._is_symmetric else -found

    def _second(self, values: Array, transposed: bool) -> Array:
        assert self._blocks is not None
        signs = 1.0 if self._is_symmetric else self._factors
        apply = self._inner[1].method.apply
        if transposed:
            return signs * self._blocks.solved(apply, 1, values, True)
        return self._blocks.solved(apply, 1, signs * values, False)

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        assert self._blocks is not None
        blocks, (first, second) = self._blocks, self._blocks.rows
        with source.getBuffer(readonly=True) as r, target as z:
            if self._is_symmetric:  # the block diagonal, which is positive definite
                u, p = self._first(r[first], transposed), self._second(r[second], transposed)
            elif self._is_augmented:  # the inverse of [A E; F S] for the diagonal S, by eliminating p
                u = self._first(
                    r[first] + blocks.times(0, 1, -self._factors * r[second], transposed), transposed
                )
                p = self._factors * (r[second] - blocks.times(1, 0, u, transposed))
            elif self._is_lower != transposed:
                u = self._first(r[first], transposed)
                p = self._second(r[second] - blocks.times(1, 0, u, transposed), transposed)
            else:
                p = self._second(r[second], transposed)
                u = self._first(r[first] - blocks.times(0, 1, p, transposed), transposed)
            z[first], z[second] = u, p

    def view(self) -> list[str]:
        shape = "diagonal" if self._is_symmetric else "triangle"
        lines = [f"block {shape}: two fields, by {self._origin}", f"first field: {self._counts[0]} unknowns"]
        lines += [f"  {line}" for line in self._inner[0].method.view()]
        lines.append(f"second field: {self._counts[1]} unknowns, with {self._kind} for its Schur complement")
        return lines + [
            f"  {line}" for line in (self._inner[1].method.view() if not self._is_augmented else [])
        ]
