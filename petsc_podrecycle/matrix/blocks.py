"""The four blocks of a matrix with two fields."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.vectors import view_of
from . import kernels
from .halo import Addresses, fetched

Application = Callable[[PETSc.Vec, PETSc.Vec, bool], None]


def _places(marks: Array) -> Array | slice:
    """A slice where the rows follow each other, which spares copies."""
    rows = np.flatnonzero(marks)
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows


class FieldBlocks:
    """For the AIJ matrices of one pattern. `rows[i]` picks field i from a vector. Collective."""

    def __init__(
        self, matrix: PETSc.Mat, is_second: Array, collectives: Collectives, cleanup: ExitStack
    ) -> None:
        comm, first, self._collectives = matrix.getComm(), matrix.getOwnershipRange()[0], collectives
        self.is_second, self.rows = is_second, (_places(~is_second), _places(is_second))
        self._sets, self._work, self._vectors = list[PETSc.IS](), list[Array](), list[list[PETSc.Vec]]()
        for marks in (~is_second, is_second):
            numbers = (first + np.flatnonzero(marks)).astype(PETSc.IntType)
            collectives.roll_call()
            self._sets.append(cleanup.enter_context(owned(PETSc.IS().createGeneral(numbers, comm))))
            self._work.append(np.zeros((2, len(numbers)), PETSc.ScalarType))
            self._vectors.append([cleanup.enter_context(view_of(each, comm)) for each in self._work[-1]])
        self.blocks = {
            (i, j): cleanup.enter_context(owned(self.block_of(matrix, i, j))) for i in (0, 1) for j in (0, 1)
        }
        self._is_ghost_second: Array | None = None

    def block_of(self, matrix: PETSc.Mat, i: int, j: int) -> PETSc.Mat:
        self._collectives.roll_call()
        return matrix.createSubMatrix(self._sets[i], self._sets[j])

    def fill(self, matrix: PETSc.Mat) -> None:
        """A block has its entries in the order that they have in the matrix."""
        with ExitStack() as cleanup:
            source, *targets = (
                cleanup.enter_context(csr.local_rows(each)) for each in (matrix, *self.blocks.values())
            )
            if self._is_ghost_second is None:
                comm, marks = matrix.getComm(), self.is_second.astype(np.int32)
                ghosts = Addresses.of(source.ghosts, len(marks), comm)
                self._is_ghost_second = fetched(marks, ghosts, comm).astype(bool)
            for part, of_columns in enumerate((self.is_second, self._is_ghost_second)):
                given = kernels.Source(source[:2][part], 0), len(self.is_second), self.is_second, of_columns
                kernels.run("split_values", *given, *(each[:2][part].values for each in targets))
        for block in self.blocks.values():
            block.stateIncrease()

    def times(self, i: int, j: int, values: Array, transposed: bool = False) -> Array:
        """Block (i, j) of A or Aᵀ times a vector of field j. Valid until the next product into field i."""
        self._work[j][0] = values
        source, target = self._vectors[j][0], self._vectors[i][1]
        source.stateIncrease()
        (self.blocks[j, i].multTranspose if transposed else self.blocks[i, j].mult)(source, target)
        return self._work[i][1]

    def times_block(self, i: int, j: int, columns: Array) -> Array:
        """By columns, since MatMatMult of PETSc 3.25 crashes on a rank with rows but no columns."""
        images = np.empty((self.blocks[i, j].getLocalSize()[0], columns.shape[1]), columns.dtype, "F")
        for k, column in enumerate(columns.T):
            images[:, k] = self.times(i, j, column)
        return images

    def solved(self, apply: Application, i: int, values: Array, transposed: bool) -> Array:
        """By a preconditioner for field i."""
        self._work[i][0] = values
        self._vectors[i][0].stateIncrease()
        apply(self._vectors[i][0], self._vectors[i][1], transposed)
        return self._work[i][1].copy()
