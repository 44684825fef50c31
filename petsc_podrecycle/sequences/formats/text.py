"""Matrix Market, and what PETSc's viewers write. The text is in lower case, and is parsed on demand.

NumPy reads the numbers: `scipy.io.mmread` would take "1,5" or "1.5d3" as far as it can, and say nothing.
"""

from __future__ import annotations

import io
import re
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ...backend.arrays import Array
from .stored import Stored, limited

HEAD = re.compile(r"^[% ]*(?:(?:mat|vec) object:|%\s?matrixmarket)", re.MULTILINE)
MARKET = re.compile(
    r"[% ]+\s?matrixmarket\s+(matrix|vector)\s+(array|coordinate)\s+(real|double|integer|complex)(.*)\n"
    r"(?:\s*%.*\n)*\s*(\d+)[^\S\n]*(\d*)[^\S\n]*(\d*)[^\S\n]*(?:%.*)?\n"
)
NO_VALUES = re.compile(r"^[ \t]*(%.*|(mat|vec) object:.*|type:.*|process \[.*|.*=.*|\];)?\n", re.MULTILINE)
IMAGINARY_UNIT = re.compile(r"(?<=[\d.]) ?i(?!nf)")
BARE_NUMBER = re.compile(r"^[ \t]*[^\s%]+[ \t]*$", re.MULTILINE)


def _numbers(body: str) -> Array:
    """A row for each line. Fortran writes 1.5d3, and PETSc 1. + 2. i."""
    body = body.replace("d", "e")
    if is_complex := re.search(r"i *$", body, re.MULTILINE) is not None:
        body = IMAGINARY_UNIT.sub("j ", body.replace(" ", "")).replace("+-", "-")
    lines = io.TextIOWrapper(io.BytesIO(body.encode()), "utf-8")
    try:
        return np.loadtxt(lines, complex if is_complex else float, comments="%", ndmin=2)
    except ValueError as error:
        raise ValueError(f"cut off or damaged: {str(error).partition('; use')[0]}") from None


def _values(columns: Array) -> Array:
    return columns[:, 0] if columns.shape[1] == 1 else columns[:, 0] + 1j * columns[:, 1]


def _triplets(rows: Array, shape: tuple[int, int]) -> Any:
    places = rows[:, :2].T.astype(np.int64)
    if places.min(initial=1) == 0:
        raise ValueError("its indices count from 0, but Matrix Market's count from 1; add 1 to each")
    if (places != rows[:, :2].T).any():
        raise ValueError("damaged: an index is no whole number")
    return scipy.sparse.coo_matrix((_values(rows[:, 2:]), places - 1), shape)


def _market_entries(body: str, head: re.Match[str], shape: tuple[int, int], entries: int) -> Any:
    kind, layout, field, symmetry = head.groups()[:4]
    width = (layout == "coordinate") * (1 + (kind == "matrix")) + 1 + (field == "complex")
    rows = _numbers(body) if entries else np.zeros((0, width))
    if rows.size != entries * width or (layout == "coordinate" and len(rows) != entries):
        raise ValueError(f"cut off or damaged: its header claims {entries} entries of {width} numbers")
    rows = rows.reshape(entries, width)
    if "skew" in symmetry or ("symmetric" in symmetry and field == "complex" and rows[:, -1].any()):
        raise ValueError(f"it is {field} {symmetry.strip()}, but CG needs a Hermitian matrix")
    if layout == "coordinate":  # as they stand, since the word for the symmetry is often wrong
        return _triplets(np.insert(rows, 1, 1, axis=1) if kind == "vector" else rows, shape)
    if entries == shape[0] * shape[1]:
        return _values(rows).reshape(shape, order="F")
    return scipy.sparse.coo_matrix((_values(rows), np.triu_indices(shape[0])[::-1]), shape)


def _market(text: str) -> list[Stored]:
    if (head := MARKET.match(text)) is None:
        raise ValueError("its %%MatrixMarket line names no values, or its size line is missing or damaged")
    is_vector, is_sparse, sizes = head[1] == "vector", head[2] == "coordinate", head.groups()[4:]
    rows, second, third = (int(each or 0) for each in sizes)
    shape = rows, 1 if is_vector else second
    is_triangle = rows == shape[1] and head[4].strip() not in ("", "general")
    entries = rows * (rows + 1) // 2 if is_triangle else rows * shape[1]
    entries = (second if is_vector else third) if is_sparse else entries
    # PETSc writes a vector as bare numbers behind its matrix.
    has_vector = is_sparse and all(map(BARE_NUMBER.fullmatch, text[-200:].strip().split("\n")[-2:]))
    end = bare.start() if has_vector and (bare := BARE_NUMBER.search(text, head.end())) else len(text)
    load = partial(_market_entries, text[head.end() : end], head, shape, entries)
    return [Stored(load, shape, is_sparse, entries), *_viewed(text[end:])]


def _by_rows(body: str) -> Any:
    lines = re.findall(r"^[ \t]*row (\d+):(.*)", body, re.MULTILINE)
    entries = [(int(row), *entry) for row, line in lines for entry in re.findall(r"\((\d+), ([^)]*)\)", line)]
    rows, columns, words = zip(*entries)
    values = _numbers("\n".join(words) + "\n").ravel()
    return scipy.sparse.coo_matrix((values, (rows, np.array(columns, np.int64))), (len(lines),) * 2)


def _viewed(text: str) -> list[Stored]:
    """In one of PETSc's own styles: by rows, for MATLAB, or dense."""
    if text.count("= [") != text.count("];"):
        raise ValueError("cut off: the closing ]; is missing")
    body = NO_VALUES.sub("", text)
    rows, first = body.count("\n"), body[: body.find("\n")].strip()
    if first.startswith("row "):
        return [Stored(partial(_by_rows, body), (rows, rows), True, body.count("("))]
    if "zzz = [" in text and (size := re.search(r"% size = (\d+) (\d+)", text)):
        shape = int(size[1]), int(size[2])
        return [Stored(lambda: _triplets(_numbers(body), shape), shape, True, rows)]
    width = sum(1 for _ in re.finditer(IMAGINARY_UNIT if first.endswith("i") else r"\S+", first))
    return [Stored(partial(_numbers, body), (rows, width), False, rows * width)] if rows else []


def objects(text: str) -> list[Stored]:
    starts = [head.start() for head in limited(HEAD.finditer(text))]
    parts = (text[start:end] + "\n" for start, end in zip(starts, [*starts[1:], None]))
    return [each for part in parts for each in (_market if "matrixmarket" in part[:30] else _viewed)(part)]
