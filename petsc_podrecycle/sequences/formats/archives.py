"""NumPy's and MATLAB's files. `packed` is the size on disk, which limits what they may expand to."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zipfile
import zlib
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .stored import Stored, TooLarge, limited, most_unpacked, require_bearable

MAT_HEADER, MAT_COMPRESSED = 128, 15  # its bytes, and the type of a compressed element


def _npy(data: bytes, packed: int) -> dict[str, Any]:
    return {"": np.load(io.BytesIO(data), allow_pickle=False)}


def _npz(data: bytes, packed: int) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as members:  # which hold no more than they declare
        require_bearable(sum(each.file_size for each in limited(members.infolist())), packed)
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        if "format" not in archive.files:
            return dict(archive)
    matrix = scipy.sparse.load_npz(io.BytesIO(data))
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return {"": matrix}


def _mat(data: bytes, packed: int) -> dict[str, Any]:
    order, start, unpacked = "<" if data[MAT_HEADER - 2 : MAT_HEADER] == b"IM" else ">", MAT_HEADER, 0
    while start + 8 <= len(data):  # SciPy would unpack an element whatever its size
        kind, length = struct.unpack_from(order + "II", data, start)
        element, start = data[start + 8 : start + 8 + length], start + 8 + length
        if kind == MAT_COMPRESSED:
            unpacked += len(zlib.decompressobj().decompress(element, most_unpacked(packed) + 1))
            require_bearable(unpacked, packed)
    wanted = [
        name
        for name, shape, kind in limited(scipy.io.whosmat(io.BytesIO(data)))
        if kind not in ("cell", "struct", "object") or max(shape) == 1  # the others are allocated unread
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of the sparse container, and either will do
        variables = scipy.io.loadmat(io.BytesIO(data), variable_names=wanted)
    for value in list(variables.values()):  # SuiteSparse has all in one struct
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            variables.update({name: value.flat[0][name] for name in value.dtype.names})
    return dict(variables)


READERS = {b"\x93NUM": _npy, b"PK\x03\x04": _npz, b"MATL": _mat}


def objects(data: bytes, packed: int) -> list[Stored]:
    try:
        variables = READERS[data[:4]](data[:], packed)
    except (MemoryError, TooLarge):
        raise
    except Exception as error:  # the readers raise many kinds
        raise ValueError(f"cut off or damaged: {error!r:.200}") from None
    found = []
    for name, value in variables.items():
        shape: Any = getattr(value, "shape", ())
        if len(shape) in (1, 2) and max(shape) > 1 and value.dtype.kind in "iufc":
            sides = shape[0], math.prod(shape[1:])
            found.append(
                Stored(partial(value.reshape, sides), sides, scipy.sparse.issparse(value), value.size, name)
            )
    return found
