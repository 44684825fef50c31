"""Nodes that are tied to very many others. They make every aggregate a neighbour of every other."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned

# A row of L entries adds L² to the squared graph. No row of a quadratic element exceeds both bounds.
OVER_MEAN, LEAST_DENSE = 20, 500


def are_dense(lengths: Array, collectives: Collectives) -> Array:
    """Of rows with so many entries. Collective."""
    total, count = collectives.sum(lengths.sum(), len(lengths))
    return lengths > max(OVER_MEAN * total / max(count, 1), LEAST_DENSE)


@contextmanager
def without_dense_rows(matrix: PETSc.Mat, collectives: Collectives) -> Iterator[tuple[PETSc.Mat, int]]:
    """The matrix with only the diagonal in those nodes' rows and columns, and the number of such rows."""
    (first, last), size = matrix.getOwnershipRange(), matrix.getBlockSize()
    with csr.local_rows(matrix) as stored:
        lengths = (np.diff(stored.own.starts) + np.diff(stored.others.starts)).astype(np.int64)
        lengths = (size * lengths).repeat(size) if stored.own.is_blocked else lengths
    is_dense = are_dense(lengths, collectives).reshape(-1, size).any(axis=1).repeat(size)
    if not collectives.sum(is_dense.any())[0]:
        yield matrix, 0
        return
    ranges = collectives.ranges(np.count_nonzero(is_dense))
    dense = np.zeros(ranges[-1], np.int64)
    own = first + np.flatnonzero(is_dense).astype(np.int64)
    collectives.roll_call()
    collectives.comm.Allgatherv(own, (dense, np.diff(ranges)))
    with csr.as_aij(matrix) as aij:
        starts, columns, values = aij.getValuesCSR()
    rows = np.arange(first, last, dtype=columns.dtype).repeat(np.diff(starts))
    is_kept = (rows == columns) | ~(is_dense[rows - first] | np.isin(columns, dense))
    starts = np.searchsorted(rows[is_kept], np.arange(first, last + 1)).astype(columns.dtype)
    arrays, comm = (starts, columns[is_kept], values[is_kept]), matrix.getComm()
    collectives.roll_call()
    with (
        owned(PETSc.Mat().createAIJ(matrix.getSizes(), size, csr=arrays, comm=comm)) as sparse,
        owned(matrix.getNearNullSpace()) as modes,
    ):
        sparse.setNearNullSpace(modes)
        yield sparse, len(dense)
