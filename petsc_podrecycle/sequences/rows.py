"""This rank's rows of a matrix or of vectors, from a file of any supported format."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..backend.arrays import Array
from .formats import Item, naming
from .formats.stored import MOST_REPEATS, MOST_VECTORS
from .formats.table import columns_of, loads_in

PROBED_ROWS = 4096
SBAIJ_BLOCKS = range(1, 9)  # its diagonal blocks are stored whole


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


def _scalars(values: Array) -> Array:
    if values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise ValueError("holds NaN, Inf or values that are not numbers")
    if np.iscomplexobj(values) and np.dtype(PETSc.ScalarType).kind != "c":
        if values.imag.any():
            raise ValueError("holds complex values, but this PETSc is real")
        values = values.real
    return values.astype(PETSc.ScalarType)


def _csr(rows: Any) -> Any:
    local = scipy.sparse.csr_matrix(rows if scipy.sparse.issparse(rows) else _scalars(np.array(rows)))
    local.data = _scalars(local.data)
    local.sum_duplicates()
    return local


def _is_one_triangle(whole: Any) -> bool:
    """Do all entries lie on one side of the diagonal, or of its blocks? The first rows mostly tell."""
    size, has_upper, has_lower = whole.shape[0], False, False
    blocks = {block for block in SBAIJ_BLOCKS if size % block == 0 and block < size}
    for first in range(0, size, PROBED_ROWS):
        part = _csr(whole[slice(first, min(size, first + PROBED_ROWS))]).tocoo()
        rows, columns = part.row[part.data != 0] + first, part.col[part.data != 0]
        has_upper, has_lower = has_upper or (columns > rows).any(), has_lower or (columns < rows).any()
        blocks = {block for block in blocks if (columns // block >= rows // block).all()}
        if has_upper and has_lower and not blocks:
            return False
    return bool(has_upper != has_lower or (has_upper and blocks))


def require_matrix(item: Item, block_size: int) -> None:
    """By what its file declares."""
    size = item.shape[0]
    with naming(item.path):
        if size != item.shape[1] or not size:
            raise ValueError(f"the matrix is not square, or is empty ({size} x {item.shape[1]})")
        if item.entries < size // 2:
            raise ValueError(f"its header claims size {size}, but it has only {item.entries} entries")
        if item.entries > MOST_REPEATS * size**2:
            raise ValueError(f"damaged: it claims {item.entries} entries for a size of {size} x {size}")
        if block_size < 1 or size % block_size:
            raise ValueError(f"its size {size} is no multiple of the block size {block_size}")


def matrix_rows(item: Item, block_size: int) -> tuple[Any, bool]:
    """After `require_matrix`. As sorted CSR, and whether one triangle was mirrored. Not collective."""
    with naming(item.path):
        size, whole = item.shape[0], item.load()
        whole = _csr(whole) if scipy.sparse.issparse(whole) else whole
        if not _is_one_triangle(whole):
            return _csr(whole[own_rows(size, block_size)]), False
        stored = _csr(whole[slice(0, size)])
        mirror = stored.conj().T.tocsr()
        mirror = mirror - mirror.multiply(stored != 0)
        return _csr((stored + mirror)[own_rows(size, block_size)]), bool(mirror.nnz)


def vector_rows(
    item: Item,
    size: int,
    rows: slice,
    part: int = 0,
    parts: int = 1,
    columns: Sequence[str] = (),
    remark: Callable[[str], None] = lambda text: None,
) -> Array:
    """A column for each vector of the item, or for that one of its `parts`. Not collective."""
    with naming(item.path):
        whole: Any = loads_in(item.load(), size, parts, columns, remark) if item.is_table else None
        if columns and whole is None:
            raise ValueError("--columns is for tables of text, and this is none")
        shape = item.shape if whole is None else whole.shape
        is_laid_end_to_end = parts > 1 and shape in ((size * parts, 1), (1, size * parts))
        count = shape[0] * shape[1] // size
        if not (is_laid_end_to_end or size in shape) or not count or (item.is_sparse and count > size):
            raise ValueError(f"has size {shape[0]} x {shape[1]}, but its matrix has {size} rows")
        if count > MOST_VECTORS:
            raise ValueError(f"it holds {count:,} right-hand sides, and at most {MOST_VECTORS:,} are taken")
        if count not in (1, parts) and parts > 1:
            raise ValueError(f"{count} right-hand sides do not pair with {parts} matrices")
        whole = item.load() if whole is None else whole
        whole = whole.reshape(parts, size).T if is_laid_end_to_end else whole if shape[0] == size else whole.T
        own = whole.tocsr()[rows].toarray() if scipy.sparse.issparse(whole) else np.array(whole[rows])
        return _scalars(own if 1 in (parts, count) else own[:, part : part + 1])


def coordinate_rows(path: Path, items: list[Item], size: int) -> Array:
    """A row for each node of a matrix of this size, from a table or a flat vector."""
    with naming(path):
        values = np.zeros((0, 0))
        if len(items) == 1 and items[0].is_table:
            columns = columns_of(items[0].load(), size)
            values = np.array([each.values() for each in columns if not each.names_rows], ndmin=2)
        elif len(items) == 1 and items[0].entries == size and not items[0].is_sparse:
            values = np.array(items[0].load())
        if values.size != size or min(values.shape) > 3:
            raise ValueError(f"--coordinates needs one array with 2 or 3 numbers a node, {size} in all")
        return _scalars(values if len(values) >= values.shape[1] else values.T).real
