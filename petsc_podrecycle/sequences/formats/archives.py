"""NumPy's and MATLAB's files."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .streams import EXPANDS, Stored, opened, read_all


@contextmanager
def _any_error_is_damage() -> Iterator[None]:
    try:
        yield
    except MemoryError:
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
    with opened(path) as file:
        with _any_error_is_damage():
            array = np.load(file, allow_pickle=False)
        if file.read(1):
            raise ValueError(EXPANDS)
    return _numerical({"": array})


def _npz(path: Path) -> list[Stored]:
    data = read_all(path)
    with _any_error_is_damage(), np.load(io.BytesIO(data), allow_pickle=False) as archive:
        if "format" not in archive.files:
            return _numerical({name: archive[name] for name in archive.files})
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    return [Stored.of(matrix)]


def _mat(path: Path) -> list[Stored]:
    data = read_all(path)
    with _any_error_is_damage():
        variables = scipy.io.loadmat(io.BytesIO(data))
    for value in list(variables.values()):
        if (
            isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
        ):  # as SuiteSparse's Problem
            variables.update({name: value.flat[0][name] for name in value.dtype.names})
    return _numerical(variables)


def reader_for(start: bytes) -> Callable[[Path], list[Stored]] | None:
    readers = {b"\x93NUMPY": _npy, b"PK\x03\x04": _npz, b"MATLAB 5.0": _mat}
    return next((reader for magic, reader in readers.items() if start.startswith(magic)), None)
