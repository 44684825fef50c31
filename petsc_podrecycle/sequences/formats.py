"""Matrix Market and NumPy files as people save them, checked before a reader trusts their headers."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from ..storage.binary import CLASS_IDS

GZIP = b"\x1f\x8b"
VALUES_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "complex": 2}


def opened(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        is_compressed = file.read(2) == GZIP
    return gzip.open(path) if is_compressed else open(path, "rb")  # type: ignore[return-value]


def _decoded(data: bytes) -> str:
    is_utf16 = data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def format_of(path: Path) -> str | None:
    """By contents: "petsc", "matrix market", "npz", "npy" or None."""
    try:
        with opened(path) as file:
            start = file.read(4096)
    except (OSError, EOFError, zlib.error):
        return None
    if any(start.startswith(i.to_bytes(width, "big")) for i in CLASS_IDS.values() for width in (4, 8)):
        return "petsc"
    if start.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        return "npz" if start.startswith(b"PK") else "npy"
    return "matrix market" if "%matrixmarket" in _decoded(start).lower() else None


def _read_matrix_market(data: bytes) -> Any:
    text = _decoded(data).lower().replace("\r", "\n").rstrip("\x1a")
    banner = re.search(r"%matrixmarket[ \t]+matrix[ \t]+(array|coordinate)[ \t]+(\w+)[ \t]+([\w-]+)", text)
    if banner is None:
        raise ValueError("its %%MatrixMarket line must name the layout, the field and the symmetry")
    layout, kind, symmetry = banner.groups()
    if kind not in VALUES_PER_ENTRY:
        raise ValueError(f"a Matrix Market file of field {kind} holds no values")
    words = re.sub(r"%.*", "", text).replace("d", "e").split()
    count = 3 if layout == "coordinate" else 2
    sizes, words = words[:count], words[count:]
    if len(sizes) < count or not all(size.isdigit() for size in sizes):
        raise ValueError("its size line is missing or damaged")
    rows, columns = int(sizes[0]), int(sizes[1])
    if layout == "coordinate":
        entries, width = int(sizes[2]), 2 + VALUES_PER_ENTRY[kind]
    else:
        entries, width = (
            rows * columns if symmetry == "general" else rows * (rows + 1) // 2,
            VALUES_PER_ENTRY[kind],
        )
    if len(words) != entries * width:
        raise ValueError(
            f"cut off or damaged: its header claims {entries} entries, but it has {len(words) // width}"
        )
    # Newer SciPy reads "1,5" as 1 and says nothing.
    numbers = np.array(words, dtype=float).reshape(entries, width)
    if layout == "coordinate" and symmetry != "general":
        offsets = numbers[:, 0] - numbers[:, 1]
        if offsets.max(initial=0) > 0 > offsets.min(initial=0):
            raise ValueError(f"it says {symmetry} but has entries on both sides of the diagonal; say general")
    field = "complex" if kind == "complex" else "real"
    lines = [f"%%MatrixMarket matrix {layout} {field} {symmetry}", " ".join(sizes)]
    lines += [" ".join(entry).replace(" +", " ").lstrip("+") for entry in zip(*[iter(words)] * width)]
    return scipy.io.mmread(io.BytesIO("\n".join([*lines, ""]).encode()))


def read_whole(path: Path, kind: str) -> Any:
    """A SciPy sparse matrix or an array. Sizes are not yet checked, so do not densify it."""
    try:
        with opened(path) as file:
            data = file.read()
        if kind == "matrix market":
            return _read_matrix_market(data)
        if kind == "npy":
            return np.load(io.BytesIO(data), allow_pickle=False)
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            if len(archive.files) == 1:
                return archive[archive.files[0]]
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return matrix
    except MemoryError:
        raise ValueError(f"{path}: its header claims more entries than fit in memory") from None
    except Exception as error:  # the readers raise many kinds
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        damage = "" if kind == "matrix market" and isinstance(error, ValueError) else "cut off or damaged: "
        raise ValueError(f"{path}: {damage}{cause}") from None
