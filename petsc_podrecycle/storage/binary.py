"""The header of a PETSc binary file. PETSc trusts it, and hangs or exhausts memory if it lies."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

MATRIX, VECTOR, INDEX_SET = 1211216, 1211214, 1211218  # the class ids
DENSE = -1  # in place of the number of nonzeros


class Header(NamedTuple):
    rows: int
    columns: int
    is_dense: bool


def read_header(path: str) -> Header:
    """Of the matrix that begins the file. It must have this PETSc's types, and the length that it claims."""
    index, scalar = np.dtype(PETSc.IntType).newbyteorder(">"), np.dtype(PETSc.ScalarType)
    class_id, rows, columns, entries = [*np.fromfile(path, index, 4).tolist(), 0, 0, 0, 0][:4]
    if class_id != MATRIX:
        raise ValueError(f"{path}: not a PETSc binary matrix with this PETSc's index type")
    values, indices = (rows * columns, 0) if entries == DENSE else (entries, rows + entries)
    end, size = index.itemsize * (4 + indices) + scalar.itemsize * values, os.path.getsize(path)
    if min(rows, columns, values) < 0 or end > size:
        raise ValueError(
            f"{path}: cut off or damaged, or of another scalar type: it has {size} bytes, not {end}"
        )
    if end < size and np.fromfile(path, index, 1, offset=end).tolist() not in (
        [MATRIX],
        [VECTOR],
        [INDEX_SET],
    ):
        raise ValueError(f"{path}: it has another scalar type than this PETSc")
    return Header(rows, columns, entries == DENSE)
