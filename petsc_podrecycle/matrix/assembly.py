"""From blocks back to PETSc's AIJ storage, for a direct solver."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from .symmetric_blocks import SymmetricBlocks


class AijForm:
    """Has the pattern of `matrix` or, with `is_upper`, lacks the blocks below its diagonal."""

    def __init__(self, matrix: SymmetricBlocks, is_upper: bool) -> None:
        self._matrix, size, lower, coupling = matrix, matrix.size, matrix.lower, matrix.coupling
        own, count = np.arange(matrix.nodes), len(lower.columns)
        numbers = np.concatenate([matrix.first + own, matrix.ghost_numbers])
        # First the transposes of L's blocks, then all blocks as they are stored.
        rows = np.concatenate([lower.columns, lower.row_of_each, own, coupling.row_of_each])
        columns = numbers[np.concatenate([lower.row_of_each, lower.columns, own, coupling.columns])]
        kept = np.flatnonzero((columns >= matrix.first + rows) | (not is_upper))
        kept = kept[np.lexsort((columns[kept], rows[kept]))]
        rows, starts = rows[kept], np.searchsorted(rows[kept], np.arange(matrix.nodes + 1))
        a, b = np.indices((size, size))
        first, length = starts[rows, None, None], np.diff(starts)[rows, None, None]
        places = (first * size + a * length + np.arange(len(kept))[:, None, None] - first) * size + b
        self._columns, self._sources = np.empty((2, places.size), PETSc.IntType)
        self._columns[places] = columns[kept, None, None] * size + b
        kept = kept[:, None, None]
        self._sources[places] = np.where(
            kept < count, (kept * size + b) * size + a, ((kept - count) * size + a) * size + b
        )
        self._starts = np.cumsum(np.append(0, (size * np.diff(starts)).repeat(size)), dtype=PETSc.IntType)

    def assembled(self, comm: PETSc.Comm) -> PETSc.Mat:
        """With the present values, on the ranks that have all the nodes. The caller destroys it."""
        arrays = self._starts, self._columns, self._matrix.values.take(self._sources)
        sizes = ((len(self._starts) - 1, None),) * 2
        if comm.size == 1:
            return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
