"""A distributed block of vectors."""

from __future__ import annotations

import mmap
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array, adjoint

SCALAR = np.dtype(PETSc.ScalarType).itemsize
ROWS_AT_ONCE = 2048  # a slab that stays in cache and bounds the temporaries


def _mapped(entries: int) -> mmap.mmap:
    try:
        memory = mmap.mmap(-1, max(1, SCALAR * entries), mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(
            f"the recycled space cannot have {SCALAR * entries / 1e6:.0f} MB: {error}"
        ) from None
    with suppress(AttributeError, OSError):  # large pages fault less often, where the system has them
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


class Block:
    """This rank's rows of a column-major dense matrix.

    PETSc only borrows the memory (`dense_view`), so nothing collective is ever
    left to the garbage collector. `array` has the columns so far, and may grow up to `capacity`.
    """

    def __init__(self, rows: int, capacity: int = 0) -> None:
        self.capacity, self._memory = capacity, _mapped(rows * capacity)
        self.array = self._view(rows, capacity)

    def _view(self, rows: int, count: int) -> Array:
        return np.frombuffer(self._memory, PETSc.ScalarType, rows * count).reshape(count, rows).T

    def reserve(self, count: int) -> None:
        if count > self.array.shape[1]:
            self._reallocate(min(self.capacity, count))

    def resize(self, capacity: int, used: int) -> None:
        """Change the limit, and keep or make the first `used` columns."""
        self.capacity = capacity
        if not used <= self.array.shape[1] <= capacity:
            self._reallocate(used)

    def _reallocate(self, count: int) -> None:
        rows, kept = len(self.array), min(count, self.array.shape[1])
        del self.array
        try:
            self._memory.resize(max(1, SCALAR * rows * count))  # this moves pages, so none is held twice
        except (BufferError, SystemError, OSError):  # a view is alive, or the system cannot do so
            old, self._memory = self._view(rows, kept), _mapped(rows * count)
            self._view(rows, kept)[:] = old
        finally:
            self.array = self._view(rows, min(count, len(self._memory) // (SCALAR * rows)) if rows else count)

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
