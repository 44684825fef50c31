"""The matrix P that takes a coarse level to a finer one, in single precision. It outlives A's pattern."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array, distinct
from ..backend.csr import Csr
from ..matrix import kernels
from ..matrix.kernels import PADDED, Blocks, Source, zero_blocks


def divisor_of(block_size: int) -> int:
    """The largest block size that has kernels and divides this one."""
    return max(size for size in PADDED if block_size % size == 0)


class Prolongator(NamedTuple):
    """Column j of `blocks` is the coarse node with the global number `numbers[j]`. Those rise.

    This rank owns `own` of the `total` coarse nodes. `is_last` says that they are solved exactly.
    A new P that was smoothed has T, with the same columns, as `tentative`.
    """

    blocks: Blocks
    numbers: Array
    own: int
    total: int
    is_last: bool = False
    tentative: Blocks | None = None

    @property
    def width(self) -> int:
        """The unknowns of a coarse node."""
        return int(self.blocks.singles.shape[2])

    def renumbered(self, numbers: Array, own: int) -> Prolongator:
        """With these in place of `self.numbers`, in any order."""
        places = np.argsort(np.argsort(numbers)).astype(np.int32)

        def moved(blocks: Blocks) -> Blocks:
            result = Blocks(blocks.starts, places[blocks.columns])
            result.hold(blocks.singles)
            return result

        tentative = self.tentative and moved(self.tentative)
        return self._replace(
            blocks=moved(self.blocks), numbers=np.sort(numbers), own=own, tentative=tentative
        )

    @classmethod
    def of_mat(cls, matrix: PETSc.Mat, size: int) -> Prolongator:
        """For a finer level with blocks of this size."""
        width, (starts, columns, values) = divisor_of(matrix.getBlockSizes()[1]), matrix.getValuesCSR()
        first, last = (column // width for column in matrix.getOwnershipRangeColumn())
        far = np.flatnonzero((columns < first * width) | (columns >= last * width))
        numbers = distinct(np.concatenate([np.arange(first, last), columns[far] // width]))
        local = columns + columns.dtype.type((np.searchsorted(numbers, first) - first) * width)
        local[far] = np.searchsorted(numbers, columns[far] // width) * width + columns[far] % width
        rows = Csr(starts, local, values)
        blocks = Blocks.covering(rows, kernels.SCALAR_ROWS, (size, width), len(numbers))
        blocks.hold(zero_blocks(len(blocks.columns), (size, width), np.float32))
        kernels.run("fill_blocks", Source(rows, 0), blocks, size, width, np.empty(len(numbers), np.int32))
        return cls(blocks, numbers, last - first, matrix.getSize()[1] // width)
