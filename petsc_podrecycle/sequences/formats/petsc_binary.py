"""PETSc's binary format: any number of objects, of any index width and scalar type.

It is read here, since MatLoad takes only its own types and trusts the indices.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from ...backend.arrays import Array
from ...storage.binary import CLASS_IDS, DENSE
from .streams import EXPANDS, Stored, is_compressed, limited, opened

MATRIX, VECTOR, INDEX_SET = CLASS_IDS["matrix"], CLASS_IDS["vector"], 1211218
INDICES, SCALARS = (">i4", ">i8"), (">f4", ">f8", ">c16")


def _class_of(data: bytes, index: str) -> int | None:
    width = np.dtype(index).itemsize
    number = int.from_bytes(data[:width], "big")
    return number if len(data) >= width and number in (MATRIX, VECTOR, INDEX_SET) else None


def is_one(start: bytes) -> bool:
    return any(_class_of(start, index) for index in INDICES)


def _array(path: Path, dtype: str, offset: int, count: int) -> Array:
    if count and not is_compressed(path):
        return np.memmap(path, dtype, "r", offset, (count,))
    with opened(path) as file:
        file.seek(offset)
        return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype)


@dataclass(frozen=True)
class MappedMatrix:
    """A sparse matrix on disk, of which a rank reads its own rows."""

    shape: tuple[int, int]
    starts: Array
    columns: Array
    values: Array

    @property
    def size(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> Any:
        starts = self.starts[rows.start : rows.stop + 1]
        columns, values = (np.array(each[starts[0] : starts[-1]]) for each in (self.columns, self.values))
        if columns.min(initial=0) < 0 or columns.max(initial=0) >= self.shape[1]:
            raise ValueError("damaged: a column index is out of range")
        native = (
            values.astype(np.result_type(values.dtype, float)),
            columns.astype(np.int64),
            starts - starts[0],
        )
        return scipy.sparse.csr_matrix(native, shape=(len(starts) - 1, self.shape[1]))


def _sparse(
    path: Path, index: str, scalar: str, offset: int, shape: tuple[int, int], entries: int
) -> MappedMatrix:
    width, lengths = np.dtype(index).itemsize, _array(path, index, offset, shape[0])
    starts = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    if lengths.min(initial=0) < 0 or starts[-1] != entries:
        raise ValueError("damaged: its row lengths do not add up to its number of entries")
    columns = _array(path, index, offset + width * shape[0], entries)
    return MappedMatrix(
        shape, starts, columns, _array(path, scalar, offset + width * (shape[0] + entries), entries)
    )


def _dense(path: Path, scalar: str, offset: int, shape: tuple[int, int]) -> Array:
    return _array(path, scalar, offset, shape[0] * shape[1]).reshape(shape)


def _what_follows(file: IO[bytes], end: int) -> bytes | None:
    """None if the file ends before `end`."""
    file.seek(min(end, 2**62) - 1)
    data = file.read(9)
    return data[1:] if data else None


def objects(path: Path) -> list[Stored]:
    return [each for each in limited(_objects(path)) if each is not None]


def _objects(path: Path) -> Iterator[Stored | None]:
    """None for an index set."""
    position = 0
    with opened(path) as file:
        start = file.read(8)
        index = next(each for each in INDICES if _class_of(start, each))
        width, scalars = np.dtype(index).itemsize, list(SCALARS)
        while True:
            file.seek(position)
            kind, rows, columns, entries = np.frombuffer(
                file.read(4 * width).ljust(4 * width, b"\0"), index
            ).tolist()
            position += width * (4 if kind == MATRIX else 2)
            is_sparse = kind == MATRIX and entries != DENSE
            shape = (rows, columns if kind == MATRIX else 1)
            entries = entries if is_sparse else shape[0] * shape[1]
            values = position + width * (rows + entries) * is_sparse
            # The format does not name its scalar type: the right one ends at the next object, or the end.
            following = None
            for scalar in [index] if kind == INDEX_SET else scalars if min(*shape, entries) >= 0 else []:
                end = values + entries * np.dtype(scalar).itemsize
                following = _what_follows(file, end)
                if following is None or following == b"" or _class_of(following, index):
                    break
            else:
                if following is not None:
                    raise ValueError(
                        EXPANDS if is_compressed(path) else "damaged: it is longer than its header declares"
                    )
            if following is None:
                raise ValueError(
                    f"cut off or damaged: its header claims {rows} x {shape[1]} with {entries} entries"
                )
            if is_sparse:
                yield Stored(
                    shape, True, partial(_sparse, path, index, scalar, position, shape, entries), entries
                )
            elif kind != INDEX_SET:
                yield Stored(shape, False, partial(_dense, path, scalar, position, shape), entries)
            else:
                yield None
            if not following:
                return
            position, scalars = end, [scalar] if entries and kind != INDEX_SET else scalars
