"""Nodal blocks that a matrix has but does not declare, and the copy of it that GAMG then coarsens."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from .modes import orthonormal

SAMPLES = 40  # runs of six rows on each rank
# Entries of whole blocks over those stored. Scalar stencils give 4/3 or more; dropped zeros give a little.
MOST_FILL, SAME_FILL = 1.3, 1.02


def nodal_size(matrix: PETSc.Mat, collectives: Collectives) -> int:
    """The declared block size or, if that is 1, the size of the blocks that the pattern shows."""
    if matrix.getBlockSize() > 1:
        return int(matrix.getBlockSize())
    first, last = matrix.getOwnershipRange()
    runs = np.arange(-(-first // 6), last // 6)
    counts = np.zeros(4)
    for run in runs[:: max(1, len(runs) // SAMPLES)]:
        rows = [matrix.getRow(6 * run + row)[0] for row in range(6)]
        if min(map(len, rows)) > 1:  # else a boundary condition has emptied one
            counts[0] += sum(map(len, rows))
            for place, size in enumerate((2, 3, 6), 1):
                nodes = (np.concatenate(rows[start : start + size]) // size for start in range(0, 6, size))
                counts[place] += size**2 * sum(len(np.unique(columns)) for columns in nodes)
    stored, *filled = collectives.sum_arrays(counts)
    fitting = {
        size: fill
        for size, fill in zip((2, 3, 6), filled)
        if matrix.getSize()[0] % size == 0 and 0 < fill <= MOST_FILL * stored
    }
    return max(
        (size for size, fill in fitting.items() if fill <= SAME_FILL * min(fitting.values())), default=1
    )


def translations(matrix: PETSc.Mat, size: int) -> Array:
    return np.eye(size)[np.arange(*matrix.getOwnershipRange()) % size]


def coarsen_copy(
    matrix: PETSc.Mat,
    size: int,
    modes: Array,
    coarsen: Callable[[PETSc.Mat], list[PETSc.Mat]],
    collectives: Collectives,
) -> list[PETSc.Mat]:
    """Coarsen a copy with whole nodes of `size` on each rank, and this rank's rows of `modes` attached."""
    comm, rows = matrix.getComm(), matrix.getOwnershipRange()
    first, last = (row // size for row in rows)
    modes = orthonormal(modes, collectives)
    with ExitStack() as cleanup:

        def kept(item: PETSc.Object) -> PETSc.Object:
            return cleanup.enter_context(owned(item))

        nodes = kept(PETSc.IS().createBlock(size, np.arange(first, last, dtype=PETSc.IntType), comm))
        copy, mode = kept(matrix.createSubMatrix(nodes, nodes)), kept(matrix.createVecLeft())
        copy.setOption(PETSc.Mat.Option.SPD, True)
        vectors = [kept(copy.createVecLeft()) for _ in modes.T]
        scatter = kept(PETSc.Scatter().create(mode, nodes, vectors[0], None))
        for column, vector in zip(modes.T, vectors):
            mode.setArray(column)
            scatter.scatter(mode, vector)
        copy.setNearNullSpace(kept(PETSc.NullSpace().create(False, vectors, comm)))
        interpolations = coarsen(copy)
        if interpolations and collectives.sum(rows != (first * size, last * size))[0]:
            users_rows = kept(PETSc.IS().createStride(rows[1] - rows[0], rows[0], 1, comm))
            columns = kept(interpolations[0]).getOwnershipRangeColumn()
            every = kept(PETSc.IS().createStride(columns[1] - columns[0], columns[0], 1, comm))
            interpolations[0] = interpolations[0].createSubMatrix(users_rows, every)
        return interpolations
