"""This rank's rows of a matrix or of vectors, from a file of any supported format."""

from __future__ import annotations

import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..backend.arrays import Array
from ..storage.binary import Header, read_header
from .formats import GZIP, format_of, opened, read_whole


def own_rows(size: int, block_size: int) -> slice:
    comm, blocks = PETSc.COMM_WORLD, size // block_size
    return slice(*(block_size * (blocks * (comm.rank + end) // comm.size) for end in (0, 1)))


def block_size_beside(path: Path) -> int | None:
    """From the .info file that PETSc writes next to a matrix."""
    info = path.with_name(path.name + ".info")
    found = (
        re.findall(r"-matload_block_size\s+(\d+)", info.read_text(errors="replace")) if info.is_file() else []
    )
    return int(found[0]) if found else None


def _format(path: Path) -> str:
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    if (kind := format_of(path)) is None:
        raise ValueError(
            f"{path}: empty, cut off, or not in PETSc binary, Matrix Market, .npz or .npy format"
        )
    return kind


@contextmanager
def _uncompressed(path: Path) -> Iterator[str]:
    with open(path, "rb") as file:
        is_plain = file.read(2) != GZIP
    if is_plain:
        yield str(path)
        return
    with opened(path) as source, tempfile.NamedTemporaryFile() as copy:
        try:
            shutil.copyfileobj(source, copy)
            copy.flush()
            yield copy.name
        except (ValueError, EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{path}: {str(error).removeprefix(copy.name + ': ')}") from None


def _scalars(path: Path, values: Array) -> Array:
    if values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise ValueError(f"{path}: holds NaN, Inf or values that are not numbers")
    if np.iscomplexobj(values) and np.dtype(PETSc.ScalarType).kind != "c":
        if values.imag.any():
            raise ValueError(f"{path}: holds complex values, but this PETSc is real")
        values = values.real
    return values.astype(PETSc.ScalarType)


def _checked_rows(path: Path, shape: tuple[int, ...], entries: int, block_size: int) -> slice:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"{path}: the matrix is not square, or is empty ({' x '.join(map(str, shape))})")
    if entries < shape[0] // 2:
        raise ValueError(f"{path}: its header claims size {shape[0]}, but it has only {entries} entries")
    if block_size < 1 or shape[0] % block_size:
        raise ValueError(f"{path}: its size {shape[0]} is no multiple of the block size {block_size}")
    return own_rows(shape[0], block_size)


def _petsc_rows(path: Path, name: str, header: Header, rows: slice) -> Any:
    # Mapped, not loaded: MatLoad takes only its own index and scalar types and does not check indices.
    def mapped(dtype: Any, offset: int, count: int) -> Array:
        return np.memmap(name, dtype, "r", offset, (count,))

    size, width = header.rows, header.index.itemsize
    if header.is_dense:
        dense = mapped(header.scalar, header.length, header.entries).reshape(size, size)
        return scipy.sparse.csr_matrix(_scalars(path, np.array(dense[rows])))
    lengths = mapped(header.index, header.length, size)
    starts = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    if lengths.min() < 0 or starts[-1] != header.entries:
        raise ValueError(f"{path}: damaged: its row lengths do not add up to its number of entries")
    mine = slice(starts[rows.start], starts[rows.stop])
    columns = mapped(header.index, header.length + width * size, header.entries)[mine].astype(np.int64)
    if columns.min(initial=0) < 0 or columns.max(initial=0) >= size:
        raise ValueError(f"{path}: damaged: a column index is out of range")
    values = mapped(header.scalar, header.length + width * (size + header.entries), header.entries)[mine]
    local = _scalars(path, np.array(values)), columns, starts[rows.start : rows.stop + 1] - mine.start
    return scipy.sparse.csr_matrix(local, shape=(rows.stop - rows.start, size))


def matrix_rows(path: Path, block_size: int) -> Any:
    """As CSR with sorted indices. Not collective."""
    kind = _format(path)
    if kind == "petsc":
        with _uncompressed(path) as name:
            header = read_header(name, "matrix")
            rows = _checked_rows(path, (header.rows, header.columns), header.entries, block_size)
            local = _petsc_rows(path, name, header, rows)
    else:
        whole = read_whole(path, kind)
        rows = _checked_rows(path, whole.shape, whole.size, block_size)
        local = scipy.sparse.csr_matrix(whole if scipy.sparse.issparse(whole) else _scalars(path, whole))[
            rows
        ]
        local.data = _scalars(path, local.data)
    local.sum_duplicates()
    return local


def _petsc_vectors(name: str) -> Array:
    header = read_header(name, "vector")
    record = np.dtype([("header", header.index, 2), ("values", header.scalar, (header.rows,))])
    if Path(name).stat().st_size % record.itemsize:
        raise ValueError(f"{name}: cut off or damaged: it does not hold whole vectors of size {header.rows}")
    return np.asarray(np.memmap(name, record, "r")["values"].T)


def vector_rows(path: Path, size: int, rows: slice) -> Array:
    """A column for each vector in the file. Not collective."""
    kind = _format(path)
    with _uncompressed(path) as name:
        whole: Any = _petsc_vectors(name) if kind == "petsc" else read_whole(path, kind)
        if len(whole.shape) == 1:
            whole = whole.reshape(-1, 1)
        if len(whole.shape) == 2 and whole.shape[0] != size == whole.shape[1]:
            whole = whole.T
        if len(whole.shape) != 2 or whole.shape[0] != size or not 0 < whole.shape[1] <= max(size, whole.size):
            raise ValueError(
                f"{name}: has size {' x '.join(map(str, whole.shape))}, but its matrix has {size} rows"
            )
        return _scalars(
            path, whole.tocsr()[rows].toarray() if scipy.sparse.issparse(whole) else np.array(whole[rows])
        )
