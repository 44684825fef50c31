"""The compiled kernels of kernels.c, and the block-sparse storage that they work on."""

from __future__ import annotations

import ctypes
import functools
import zlib
from collections.abc import Callable, Iterable
from ctypes import c_double, c_int64, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.arrays import Array
from ..backend.csr import Csr

LIBRARY = Path(__file__).with_name("libkernels.so")
PADDED = {1: 1, 2: 2, 3: 4, 6: 8}  # doubles for each node of a padded vector, by block size
PANEL = 8
SCALAR_ROWS, BLOCK_ROWS, WHOLE_BLOCKS = range(3)  # the layouts of a source


@functools.cache
def _library(path: Path) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        return None


def are_compiled() -> bool:
    return _library(LIBRARY) is not None


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return c_void_p(value.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    return c_double(value) if isinstance(value, float) else None if value is None else c_int64(value)


def bound(name: str, *arguments: Any) -> Callable[..., int]:
    """A kernel with its leading arguments, which the caller keeps alive. The arrays that follow vary."""
    function, leading = getattr(_library(LIBRARY), name), [_argument(value) for value in arguments]
    return lambda *arrays: function(*leading, *[c_void_p(array.ctypes.data) for array in arrays])


def run(name: str, *arguments: Any) -> int:
    return bound(name, *arguments)()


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
        super().__init__(
            *(a.ctypes.data for a in (csr.starts, csr.columns, csr.values)), csr.starts.itemsize == 8, layout
        )


class Blocks(ctypes.Structure):
    """A block CSR matrix. It has values in the precisions that `allocate` is asked for."""

    _fields_ = [
        ("rows", c_int64),
        *((name, c_void_p) for name in ("_starts", "_columns", "_doubles", "_singles")),
        ("scale", c_double),
    ]

    def __init__(self, starts: Array, columns: Array) -> None:
        self.starts, self.columns = (np.ascontiguousarray(a, np.int32) for a in (starts, columns))
        super().__init__(len(starts) - 1, self.starts.ctypes.data, self.columns.ctypes.data, None, None, 1.0)

    @classmethod
    def _from_kernel(cls, name: str, rows: int, width: int, *arguments: Any) -> Blocks:
        starts = np.zeros(rows + 1, np.int32)
        run(name, *arguments, np.full(width, -1, np.int32), starts, None)
        columns = np.empty(starts[-1], np.int32)
        run(name, *arguments, np.full(width, -1, np.int32), starts, columns)
        return cls(starts, columns)

    @classmethod
    def covering(cls, csr: Csr, size: int, width: int, lower: bool = False) -> Blocks:
        """The blocks of `size` that hold the entries of `csr`, which has `width` block columns."""
        size = 1 if csr.is_blocked else size
        rows = (len(csr.starts) - 1) // size
        return cls._from_kernel("block_pattern", rows, width, Source(csr, SCALAR_ROWS), rows, size, lower)

    @classmethod
    def from_pairs(cls, rows: Array, columns: Array, count: int) -> Blocks:
        """`count` rows, each with its columns in the order given."""
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=count))])
        return cls(starts, columns[np.argsort(rows, kind="stable")])

    def times(self, other: Blocks, width: int) -> Blocks:
        """The pattern of the product."""
        return self._from_kernel("product_pattern", self.rows, width, self, other)

    @property
    def row_of_each(self) -> Array:
        return np.repeat(np.arange(self.rows, dtype=np.int32), np.diff(self.starts))

    def first_rows(self, count: int) -> Blocks:
        """Shares the memory."""
        part = Blocks(self.starts[: count + 1], self.columns)
        part.singles, part._singles = self.singles, self._singles
        return part

    def allocate(self, size: int, doubles: bool, singles: bool) -> None:
        def values(dtype: Any) -> Array:
            count = len(self.columns) * size * size
            return np.zeros(count + PADDED[size], dtype)[:count].reshape(-1, size, size)

        if doubles:
            self.doubles: Array = values(np.float64)
            self._doubles = self.doubles.ctypes.data
        if singles:
            self.singles: Array = values(np.float32)
            self._singles = self.singles.ctypes.data

    def drop_doubles(self) -> None:
        del self.doubles
        self._doubles = 0


def aligned_zeros(rows: int, width: int) -> Array:
    """No SIMD vector of it straddles two cache lines."""
    memory = np.zeros(rows * width + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: rows * width].reshape(rows, width)
