"""The compiled kernels of kernels.c, and the block-sparse storage that they work on."""

from __future__ import annotations

import ctypes
import functools
import math
import zlib
from collections.abc import Iterable
from ctypes import c_double, c_int64, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.arrays import Array
from ..backend.csr import Csr

LIBRARY = Path(__file__).with_name("libkernels.so")
PADDED = {1: 1, 2: 2, 3: 4, 6: 8}  # doubles for each node of a padded vector, by block size
PANEL = 4
MOST_BLOCKS = 2**31 - 2  # in one pattern on one rank; a place within a rank has 32 bits, and any product 64
SCALAR_ROWS, BLOCK_ROWS, WHOLE_BLOCKS = range(3)  # the layouts of a source


@functools.cache
def _library(path: Path) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        return None


def are_compiled() -> bool:
    return _library(LIBRARY) is not None


def word(value: Any) -> int:
    """The address of an array or a structure, or else the integer itself."""
    if isinstance(value, np.ndarray):
        try:  # many times quicker than NumPy's own `ctypes`
            return ctypes.addressof(ctypes.c_char.from_buffer(value))  # type: ignore[arg-type]
        except (TypeError, ValueError):  # it is read-only, empty or not in C's order
            return int(value.ctypes.data)
    return ctypes.addressof(value) if isinstance(value, ctypes.Structure) else int(value or 0)


@functools.cache
def address_of(name: str) -> int:
    return ctypes.cast(getattr(_library(LIBRARY), name), c_void_p).value or 0


def run(name: str, *arguments: Any) -> int:
    given = [c_double(each) if isinstance(each, float) else c_int64(word(each)) for each in arguments]
    return int(getattr(_library(LIBRARY), name)(*given))


def digest(indices: Iterable[Array]) -> tuple[int, ...]:
    """Tells two patterns apart. PETSc's nonzero state cannot: it repeats after a new preallocation."""
    if (library := _library(LIBRARY)) is None:
        return tuple(zlib.crc32(part.data) for part in indices)
    library.digest.restype = ctypes.c_uint64
    return tuple(run("digest", part, part.nbytes // 4) for part in indices)


class Source(ctypes.Structure):
    _fields_ = [
        *((name, c_void_p) for name in ("starts", "columns", "values")),
        *((name, c_int64) for name in ("is_wide", "layout")),
    ]

    def __init__(self, csr: Csr, layout: int) -> None:
        super().__init__(*map(word, (csr.starts, csr.columns, csr.values)), csr.starts.itemsize == 8, layout)


def _require_indices_for(blocks: float) -> None:
    if blocks > MOST_BLOCKS:
        raise OverflowError(f"a level has more than {MOST_BLOCKS} blocks on one rank: use more ranks")


class Blocks(ctypes.Structure):
    """A block CSR matrix. It has values in the precisions that `hold` is given."""

    _fields_ = [
        ("rows", c_int64),
        *((name, c_void_p) for name in ("_starts", "_columns", "_doubles", "_singles")),
        ("scale", c_double),
    ]

    def __init__(self, starts: Array, columns: Array) -> None:
        _require_indices_for(len(columns))
        self.starts, self.columns = (np.ascontiguousarray(a, np.int32) for a in (starts, columns))
        super().__init__(len(starts) - 1, self.starts.ctypes.data, self.columns.ctypes.data, None, None, 1.0)

    @classmethod
    def covering(
        cls, source: Csr, layout: int, shape: tuple[int, int], width: int, lower: bool = False
    ) -> Blocks:
        """The blocks of this shape that hold the entries of `source`, which has `width` block columns."""
        size, wide = (1, 1) if source.is_blocked else shape
        rows, room = (len(source.starts) - 1) // size, len(source.columns) // (size * wide if layout else 1)
        starts, columns = np.zeros(rows + 1, np.int32), np.empty(room, np.int32)
        run(
            "block_pattern",
            Source(source, layout),
            rows,
            size,
            wide,
            lower,
            np.full(width, -1, np.int32),
            starts,
            columns,
        )
        columns.resize(starts[-1], refcheck=False)
        return cls(starts, columns)

    def transposed(self, width: int, places: Array | None = None) -> Blocks:
        """The pattern. `places` gets the index here of each entry there."""
        starts, columns = np.zeros(width + 2, np.int32), np.empty(self.starts[-1], np.int32)
        run("transpose", self, width, starts, columns, places)
        return Blocks(starts[:-1], columns)

    @classmethod
    def from_pairs(cls, rows: Array, columns: Array, count: int) -> Blocks:
        """`count` rows, each with its columns in the order given."""
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=count))])
        return cls(starts, columns[np.argsort(rows, kind="stable")])

    @property
    def row_of_each(self) -> Array:
        return np.repeat(np.arange(self.rows, dtype=np.int32), np.diff(self.starts))

    def hold(self, values: Array) -> None:
        """Take blocks from `zero_blocks` as its values in their precision."""
        if values.dtype == np.float32:
            self.singles, self._singles = values, values.ctypes.data
        else:
            self.doubles, self._doubles = values, values.ctypes.data


class Pattern:
    """One that a kernel finds twice: it counts the entries here, and `stored` allocates them.

    The kernel takes `arguments`, a mark for each of `width` columns, and the two arrays of a pattern.
    `count` is infinite if the kernel has given up.
    """

    def __init__(self, kernel: str, rows: int, width: int, *arguments: Any) -> None:
        self._kernel, self._width, self._arguments = kernel, width, arguments
        self._starts = np.zeros(rows + 1, np.int32)
        self.count: float = count if (count := self._run(None)) >= 0 else math.inf

    @classmethod
    def of_product(
        cls,
        first: Blocks,
        second: Blocks | None,
        right: Blocks,
        width: int,
        most: float,
        rows: Array | None = None,
    ) -> Pattern:
        """Of first · right, unsorted. With `rows`, of (first + second + I) · right in those it marks."""
        is_skipped = None if rows is None else ~rows
        given = first, second, rows is not None, right, is_skipped, int(min(most, MOST_BLOCKS))
        return cls("product_pattern", first.rows, width, *given)

    def _run(self, columns: Array | None) -> int:
        return run(self._kernel, *self._arguments, np.full(self._width, -1, np.int32), self._starts, columns)

    def stored(self) -> Blocks:
        _require_indices_for(self.count)
        columns = np.empty(int(self.count) + 1, np.int32)
        self._run(columns)
        return Blocks(self._starts, columns[:-1])


def zero_blocks(count: int, shape: tuple[int, int], dtype: Any = np.float64) -> Array:
    """With spare entries behind them, since the kernels read a row with its padding."""
    entries = count * shape[0] * shape[1]
    memory = np.empty(
        entries + max(PADDED.values()), dtype
    )  # older NumPy asks for large pages here, but not in zeros
    memory.fill(0)
    return memory[:entries].reshape(count, *shape)


def aligned_zeros(rows: int, width: int) -> Array:
    """No SIMD vector of it straddles two cache lines."""
    memory = np.zeros(rows * width + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: rows * width].reshape(rows, width)
