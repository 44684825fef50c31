"""For [A Bᵀ; B −C] in any order of the rows: multigrid on A, and the diagonal of C + B diag(A)⁻¹ Bᵀ.

The whole is positive definite, as MINRES needs: M. F. Murphy, G. H. Golub and A. J. Wathen, "A note on
preconditioning for indefinite linear systems", SIAM J. Sci. Comput. 21(6), 2000.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.vectors import view_of
from ..matrix.modes import attached_modes, count_modes, null_space_of, orthonormal
from ..policy.ageing import Part
from ..policy.budget import AIJ_ENTRY
from ..policy.cost_model import CostEstimate
from .interface import State
from .method import Built, InnerPC, Problem, Refusal


class SaddlePoint:
    """The definite block may be negative, and may be the whole matrix."""

    def __init__(self, comm: PETSc.Comm, new_inner: Callable[[], InnerPC]) -> None:
        self._comm, self._collectives, self._new_inner = comm, Collectives(comm.tompi4py()), new_inner
        self._block: InnerPC | None = None
        self._rows, self._scales = np.zeros(0, int), np.zeros(0)

    def estimate(self, problem: Problem) -> CostEstimate | Refusal:
        diagonal = problem.diagonal
        if problem.request.has_fallback and not diagonal.is_positive:
            if (
                problem.inspection.has_constraints
                or self._collectives.sum((diagonal.values.real < 0).any())[0]
            ):
                return CostEstimate()
        return Refusal("the matrix is no saddle point")

    def update(self, problem: Problem, parts: Part, cause: str) -> Built:
        rows, self._scales = np.flatnonzero(problem.diagonal.is_definite), problem.diagonal.scales
        count, moved = self._collectives.sum(len(rows), not np.array_equal(rows, self._rows))
        if moved:
            self.close()
        self._rows, self._counts = rows, (int(count), problem.matrix.getSize()[0] - int(count))
        copies, budget = 2 * AIJ_ENTRY * problem.own_size[1], problem.request.budget
        with ExitStack() as cleanup:
            block = self._definite_block(problem, cleanup)
            request = replace(
                problem.request,
                budget=budget._replace(taken=budget.taken + copies),
                settings=replace(problem.request.settings, factor="never"),
                given_modes=count_modes(block, self._collectives),
                is_inner=True,
            )
            self._block = self._block or self._new_inner()
            inner = self._block.update(block, request).state
        return Built(State(contrast=inner.contrast, own_bytes=inner.own_bytes + copies))

    def _definite_block(self, problem: Problem, cleanup: ExitStack) -> PETSc.Mat:
        matrix = cleanup.enter_context(csr.as_aij(problem.matrix))
        numbers = (matrix.getOwnershipRange()[0] + self._rows).astype(PETSc.IntType)
        self._collectives.roll_call()
        chosen = cleanup.enter_context(owned(PETSc.IS().createGeneral(numbers, self._comm)))
        block = cleanup.enter_context(owned(matrix.createSubMatrix(chosen, chosen)))
        block.scale(problem.diagonal.sign)
        near = cleanup.enter_context(owned(matrix.getNearNullSpace()))
        if near.handle:
            modes = orthonormal(attached_modes(near, matrix)[self._rows], self._collectives)
            if modes.shape[1]:
                block.setNearNullSpace(null_space_of(modes, block, cleanup))
        return block

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        assert self._block is not None
        with source.getBuffer(readonly=True) as residual, target as result:
            part = residual[self._rows]
            found = np.empty_like(part)
            with view_of(part, self._comm) as rhs, view_of(found, self._comm) as solution:
                self._block.method.apply(rhs, solution, transposed)
            np.divide(residual, self._scales, out=result)
            result[self._rows] = found

    def close(self) -> None:
        if self._block is not None:
            self._block.close()

    def view(self) -> list[str]:
        assert self._block is not None
        head = "saddle point: a diagonal Schur complement for {1} rows, and for the {0} definite ones:"
        return [head.format(*self._counts), *(f"  {line}" for line in self._block.method.view())]
