"""From a matrix to all its interpolations: by degree where the elements are quadratic, then by GAMG."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.vectors import entries_of
from ..matrix.dense_rows import without_dense_rows
from ..matrix.modes import lending, orthonormal
from ..matrix.symmetric_blocks import SymmetricBlocks
from .interpolation import Interpolation
from .p_coarsening import from_vertices
from .threshold import Threshold, wanted_threshold

COARSEST_ROWS = 2000, 12000  # least and most that are solved exactly

Aggregation = Callable[[PETSc.Mat, int, Threshold], list[PETSc.Mat]]  # down to so many rows; finest first


def interpolations_for(
    matrix: PETSc.Mat,
    fine: SymmetricBlocks,
    nodal_size: int,
    modes: Array | None,
    has_rotations: bool,
    aggregate: Aggregation,
    collectives: Collectives,
) -> list[PETSc.Mat]:
    """`modes` replace the matrix's own. The caller destroys the result. Collective."""
    may_be_quadratic = modes is not None and has_rotations and fine.size == nodal_size
    found = from_vertices(fine, modes, collectives) if modes is not None and may_be_quadratic else None
    if found is None:
        return _aggregated(matrix, fine, nodal_size, modes, aggregate, collectives)
    first, coarse_modes = found
    if first.getSize()[1] <= COARSEST_ROWS[0]:
        return [first]
    with ExitStack() as on_failure, ExitStack() as cleanup:
        on_failure.callback(first.destroy)
        product = Interpolation(first, fine, first.getLocalSize()[1], cleanup, block=nodal_size)
        product.update_coarse_matrix()
        coarse = product.coarse_matrix
        with csr.local_rows(coarse) as rows, owned(coarse.getDiagonal()) as diagonal:
            linear = SymmetricBlocks(rows, fine.size, fine.comm, cleanup)
            linear.load(rows, entries_of(diagonal))
        rest = _aggregated(coarse, linear, nodal_size, coarse_modes, aggregate, collectives)
        on_failure.pop_all()
    return [first, *rest]


def _aggregated(
    matrix: PETSc.Mat,
    fine: SymmetricBlocks,
    size: int,
    modes: Array | None,
    aggregate: Aggregation,
    collectives: Collectives,
) -> list[PETSc.Mat]:
    least, most = COARSEST_ROWS
    share = matrix.getSize()[0] // (3 * collectives.comm.size**2)  # all ranks wait for rank 0
    rows = min(most, max(least, share))
    with ExitStack() as cleanup:
        source = cleanup.enter_context(csr.as_aij(matrix))
        if size != source.getBlockSize():  # GAMG knows the nodes by the block size
            first, last = (row // size for row in source.getOwnershipRange())
            numbers = np.arange(first, last, dtype=PETSc.IntType)
            nodes = cleanup.enter_context(owned(PETSc.IS().createBlock(size, numbers, source.getComm())))
            source = cleanup.enter_context(owned(source.createSubMatrix(nodes, nodes)))
            source.setOption(PETSc.Mat.Option.SPD, True)
        source, _ = cleanup.enter_context(without_dense_rows(source, collectives))
        cleanup.enter_context(lending(None if modes is None else orthonormal(modes, collectives), source))
        return aggregate(source, rows, wanted_threshold(fine, collectives))
