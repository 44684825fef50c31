"""Between PETSc's vectors, of any type, and NumPy."""

from __future__ import annotations

from contextlib import AbstractContextManager, ExitStack

import numpy as np
from petsc4py import PETSc

from .arrays import Array
from .collectives import roll_call
from .owned import owned


class Vector:
    """A work vector on the host, as a Vec and as a NumPy view of its local entries."""

    def __init__(self, vec: PETSc.Vec) -> None:
        self.vec = vec
        self.array: Array = vec.getArray()

    def assign(self, values: Array) -> None:
        self.array[:] = values
        self.changed()

    def changed(self) -> None:
        """Call after writing to `array`: PETSc caches norms."""
        self.vec.stateIncrease()

    def destroy(self) -> None:
        del self.array  # it holds a reference to the Vec
        self.vec.destroy()


def is_on_host(vector: PETSc.Vec) -> bool:
    return vector.getType() in ("seq", "mpi")


def entries_of(vector: PETSc.Vec) -> Array:
    """A copy of the local entries."""
    with vector.getBuffer(readonly=True) as entries:
        return np.array(entries)


def copy_entries(source: PETSc.Vec, target: PETSc.Vec) -> None:
    """Unlike VecCopy, between any two types."""
    with source.getBuffer(readonly=True) as entries, target as copy:
        copy[:] = entries


def diagonal_entries(matrix: PETSc.Mat) -> Array:
    """This rank's. Collective."""
    roll_call(matrix.getComm())
    with owned(matrix.getDiagonal()) as vector:
        return entries_of(vector)


def image_under(matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    """A v or Aᵀv, for this rank's entries. Collective."""
    roll_call(matrix.getComm())
    with owned(matrix.createVecRight()) as right, owned(matrix.createVecLeft()) as left:
        source, target = (left, right) if transposed else (right, left)
        source.setArray(values)
        (matrix.multTranspose if transposed else matrix.mult)(source, target)
        return entries_of(target)


def view_of(values: Array, comm: PETSc.Comm) -> AbstractContextManager[PETSc.Vec]:
    """A Vec on the memory of this rank's entries. Collective."""
    roll_call(comm)
    return owned(PETSc.Vec().createWithArray(values, (len(values), None), comm=comm))


def scale(matrix: PETSc.Mat, rows: Array | None, columns: Array | None) -> None:
    """A <- diag(rows) A diag(columns). Collective."""
    with ExitStack() as cleanup:
        views = (None if each is None else view_of(each, matrix.getComm()) for each in (rows, columns))
        matrix.diagonalScale(*(each and cleanup.enter_context(each) for each in views))
