"""A distributed block of vectors."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array, adjoint

GROWTH = 2  # columns at a time
ROWS_AT_ONCE = 2048  # a slab that stays in cache and bounds the temporaries


class Block:
    """This rank's rows of a column-major dense matrix.

    NumPy owns the memory and PETSc only borrows it (`dense_view`), so nothing collective is ever
    left to the garbage collector. `array` has the columns so far, and may grow up to `capacity`.
    """

    def __init__(self, rows: int, capacity: int = 0) -> None:
        self._columns, self.capacity = np.empty((capacity, rows), PETSc.ScalarType), capacity

    @property
    def array(self) -> Array:
        return self._columns.T

    def reserve(self, count: int) -> None:
        if count > len(self._columns):
            self._reallocate(min(self.capacity, count + GROWTH - 1))

    def resize(self, capacity: int, used: int) -> None:
        """Change the limit, and keep or make the first `used` columns."""
        self.capacity = capacity
        if not used <= len(self._columns) <= capacity:
            self._reallocate(used)

    def _reallocate(self, count: int) -> None:
        shape = count, self._columns.shape[1]
        try:
            self._columns.resize(shape)  # the C library moves pages, so nothing is held twice
        except ValueError:  # a view is alive, and keeps the old memory
            old, self._columns = self._columns, np.empty(shape, self._columns.dtype)
            self._columns[: len(old)] = old[:count]

    def combine(self, coefficients: Array, start: int = 0) -> None:
        """V <- V C in place, on the columns from `start`."""
        old, new = coefficients.shape
        transposed = np.ascontiguousarray(coefficients.T, self.array.dtype)
        for first in range(0, len(self.array), ROWS_AT_ONCE):
            slab = self.array[first : first + ROWS_AT_ONCE, start:].T
            slab[:new] = transposed @ slab[:old]


def local_gram(left: Array, right: Array) -> Array:
    """This rank's share of Lᴴ R."""
    gram = np.zeros((left.shape[1], right.shape[1]), left.dtype)
    for first in range(0, len(left), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        gram += adjoint(left[rows]) @ right[rows]
    return gram


def dense_view(columns: Array, total_rows: int, comm: PETSc.Comm) -> PETSc.Mat:
    """A dense Mat on the memory of adjacent columns. The caller destroys it."""
    sizes = (len(columns), total_rows), (PETSc.DECIDE, columns.shape[1])
    view = PETSc.Mat().createDense(sizes, array=columns.reshape(-1, order="F"), comm=comm)
    view.assemble()
    return view
