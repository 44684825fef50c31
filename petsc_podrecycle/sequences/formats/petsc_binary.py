"""PETSc's binary format: any number of objects, of any index width and scalar type.

It is read here, since MatLoad takes only its own types and trusts the indices.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse

from ...backend.arrays import Array
from ...storage.binary import DENSE, INDEX_SET, MATRIX, VECTOR
from .stored import Stored, limited

SCALARS = tuple(map(np.dtype, (">f4", ">f8", ">c16")))


def index_type(data: bytes, start: int = 0) -> str | None:
    """None unless an object begins there."""
    for width in (4, 8):
        if int.from_bytes(data[start : start + width], "big") in (MATRIX, VECTOR, INDEX_SET):
            return f">i{width}"
    return None


class MappedMatrix:
    """A sparse matrix on disk, of which a rank reads its own rows."""

    def __init__(self, shape: tuple[int, int], indices: Array, values: Array) -> None:
        self.shape, self._columns, self._values = shape, indices[shape[0] :], values
        self._starts = np.concatenate([[0], np.cumsum(indices[: shape[0]], dtype=np.int64)])
        if indices[: shape[0]].min(initial=0) < 0 or self._starts[-1] != len(values):
            raise ValueError("damaged: its row lengths do not add up to its number of entries")

    def __getitem__(self, rows: slice) -> scipy.sparse.csr_matrix:
        starts = self._starts[rows.start : rows.stop + 1]
        columns, values = (each[starts[0] : starts[-1]] for each in (self._columns, self._values))
        if columns.min(initial=0) < 0 or columns.max(initial=0) >= self.shape[1]:
            raise ValueError("damaged: a column index is out of range")
        native = values.astype(np.result_type(values, float)), columns.astype(np.int64), starts - starts[0]
        return scipy.sparse.csr_matrix(native, shape=(len(starts) - 1, self.shape[1]))


def _objects(data: bytes) -> Iterator[Stored | None]:
    """None for an index set."""
    index, start = np.dtype(index_type(data)), 0
    while start < len(data):
        header = data[start : start + 4 * index.itemsize].ljust(4 * index.itemsize, b"\0")
        kind, rows, columns, entries = np.frombuffer(header, index).tolist()
        is_sparse, shape = kind == MATRIX and entries != DENSE, (rows, columns if kind == MATRIX else 1)
        entries = entries if is_sparse else shape[0] * shape[1]
        indices_at = start + index.itemsize * (4 if kind == MATRIX else 2)
        values_at = indices_at + index.itemsize * (rows + entries) * is_sparse
        # The format does not name its scalar type: the right one ends at the next object, or the end.
        for scalar in [index] if kind == INDEX_SET else SCALARS:
            start = values_at + entries * scalar.itemsize
            if min(*shape, entries) >= 0 and (start == len(data) or index_type(data, start)):
                break
        else:
            raise ValueError(f"cut off or damaged: its header claims {rows} x {shape[1]}, {entries} entries")
        values = np.frombuffer(data, scalar, entries, values_at)
        if is_sparse:
            indices = np.frombuffer(data, index, rows + entries, indices_at)
            yield Stored(partial(MappedMatrix, shape, indices, values), shape, True, entries)
        else:
            yield None if kind == INDEX_SET else Stored(partial(values.reshape, shape), shape, False, entries)


def objects(data: bytes) -> list[Stored]:
    return [each for each in limited(_objects(data)) if each is not None]
