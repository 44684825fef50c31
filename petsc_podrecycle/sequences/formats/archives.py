"""NumPy's and MATLAB's files."""

from __future__ import annotations

import io
import itertools
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .streams import (
    CHUNK,
    EXPANDS,
    Stored,
    TooLarge,
    as_arrays,
    is_compressed,
    limited,
    read_all,
    require_bearable,
)

MAT_HEADER, MAT_COMPRESSED = 128, 15  # its bytes, and the type of a compressed element


@contextmanager
def _any_error_is_damage() -> Iterator[None]:
    try:
        yield
    except (MemoryError, TooLarge):
        raise
    except Exception as error:  # the readers raise many kinds
        raise ValueError(
            f"cut off or damaged: {str(error).partition(chr(10))[0] or type(error).__name__}"
        ) from None


def _numerical(variables: dict[str, Any]) -> list[Stored]:
    arrays = {name: value for name, value in variables.items() if hasattr(value, "dtype")}
    return [
        Stored.of(value, name)
        for name, value in arrays.items()
        if value.dtype.kind in "iufc" and len(value.shape) in (1, 2) and max(value.shape) > 1
    ]


def _npy(path: Path) -> list[Stored]:
    # Older NumPy takes any buffered stream for a real file.
    with io.BytesIO(read_all(path)) if is_compressed(path) else open(path, "rb") as file:
        with _any_error_is_damage():
            array = np.load(file, allow_pickle=False)
        if file.read(1):
            raise ValueError(EXPANDS)
    return _numerical({"": array})


def _npz(path: Path) -> list[Stored]:
    data = read_all(path)
    with (
        _any_error_is_damage(),
        zipfile.ZipFile(io.BytesIO(data)) as members,
    ):  # which hold no more than they declare
        require_bearable(sum(each.file_size for each in limited(members.infolist())), path)
    with _any_error_is_damage(), np.load(io.BytesIO(data), allow_pickle=False) as archive:
        if "format" not in archive.files:
            return _numerical({name: archive[name] for name in archive.files})
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    return [Stored.of(matrix)]


def _unpacked_sizes(data: bytes) -> Iterator[int]:
    """Of a MATLAB file's elements, piece by piece. What they declare need not be true."""
    order, start = "<" if data[MAT_HEADER - 2 : MAT_HEADER] == b"IM" else ">", MAT_HEADER
    while start + 8 <= len(data):
        kind, length = struct.unpack_from(order + "II", data, start)
        rest, start, unpacker = data[start + 8 : start + 8 + length], start + 8 + length, zlib.decompressobj()
        while kind == MAT_COMPRESSED and (piece := unpacker.decompress(rest, 16 * CHUNK)):
            rest = unpacker.unconsumed_tail
            yield len(piece)


def _mat(path: Path) -> list[Stored]:
    data = read_all(path)
    with _any_error_is_damage():
        for unpacked in itertools.accumulate(_unpacked_sizes(data)):
            require_bearable(unpacked, path)
        wanted = [
            name
            for name, shape, kind in limited(scipy.io.whosmat(io.BytesIO(data)))
            if kind not in ("cell", "struct", "object") or max(shape) == 1  # the others are allocated unread
        ]
        variables = as_arrays(scipy.io.loadmat)(io.BytesIO(data), variable_names=wanted)
    for value in list(variables.values()):
        if (
            isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
        ):  # as SuiteSparse's Problem
            variables.update({name: value.flat[0][name] for name in value.dtype.names})
    return _numerical(variables)


def reader_for(start: bytes) -> Callable[[Path], list[Stored]] | None:
    readers = {b"\x93NUMPY": _npy, b"PK\x03\x04": _npz, b"MATLAB 5.0": _mat}
    return next((reader for magic, reader in readers.items() if start.startswith(magic)), None)
