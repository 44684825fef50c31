"""The text that PETSc's viewers write. Sizes are counted first; an object is parsed on demand."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...backend.arrays import Array
from .streams import Stored, count_lines, count_words, decoded, limited, line_at, read_all

OBJECT = re.compile(r"^[% ]*(Mat|Vec) Object:.*\n(?:[% ]*type:.*\n)?", re.MULTILINE)
VALUES = re.compile(r"^(?=[ \t]*(?!Process \[)[^\s%\]][^=\n]*$)", re.MULTILINE)  # where such a line begins
MATLAB_SIZE = re.compile(r"^% Size = (\d+) (\d+)", re.MULTILINE)


def is_petscs(beginning: str) -> bool:
    return OBJECT.search(beginning) is not None and "%matrixmarket" not in beginning.lower()


def _scalars(words: list[str]) -> Array:
    """PETSc writes a complex one as 1. + 2. i."""
    if any("i" in word.replace("inf", "") for word in words):
        return np.array([complex(re.sub(r"i$", "j", word.replace(" ", ""))) for word in words])
    return np.array(words, float)


def _for_matlab(body: str, shape: tuple[int, int]) -> Any:
    listed = re.search(r"^zzz = \[\n(.*?)^\];", body, re.MULTILINE | re.DOTALL)
    if listed is None:
        raise ValueError("cut off: the closing ]; is missing")
    entries = np.array([line.split() for line in listed[1].splitlines()], float)
    values = entries[:, 2] if entries.shape[1] == 3 else entries[:, 2] + 1j * entries[:, 3]
    return scipy.sparse.coo_matrix((values, entries[:, :2].T.astype(np.int64) - 1), shape)


def _by_rows(body: str) -> Any:
    lines = re.findall(r"^[ \t]*row (\d+):(.*)", body, re.MULTILINE)
    if [int(row) for row, _ in lines] != list(range(len(lines))):
        raise ValueError("cut off or damaged: its rows are not numbered from 0 on")
    entries_of = [re.findall(r"\((\d+), ([^)]*)\)", line) for _, line in lines]
    rows = np.repeat(np.arange(len(lines)), [len(each) for each in entries_of])
    columns, words = zip(*(entry for each in entries_of for entry in each))
    places = rows, np.array(columns, np.int64)
    if places[1].max() >= len(lines):
        raise ValueError(f"cut off, or not square: it has {len(lines)} rows, and a column {places[1].max()}")
    return scipy.sparse.coo_matrix((_scalars(list(words)), places), (len(lines),) * 2)


def _dense(body: str, width: int) -> Array:
    if "= [" in body and "];" not in body:
        raise ValueError("cut off: the closing ]; is missing")
    lines = [line_at(body, found.start()) for found in VALUES.finditer(body)]
    if any(line.rstrip().endswith("i") for line in lines):
        return _scalars(lines)[:, None]
    return np.array([line.split(None, width) for line in lines], float)


def dense(body: str) -> Stored:
    """A row on each line."""
    body += "\n"
    first = VALUES.search(body)
    line = line_at(body, first.start()) if first else ""
    rows, width = count_lines(VALUES, body), count_words(line.encode())
    width = 1 if line.rstrip().endswith("i") else width
    return Stored((rows, width), False, partial(_dense, body, width), rows * width)


def _matrix(body: str) -> Stored:
    if "zzz = [" in body and (size := MATLAB_SIZE.search(body)):
        shape = int(size[1]), int(size[2])
        return Stored(shape, True, partial(_for_matlab, body, shape), count_lines(VALUES, body))
    rows = body.count("row ")
    return Stored((rows, rows), True, partial(_by_rows, body), body.count("(")) if rows else dense(body)


def objects(path: Path) -> list[Stored]:
    text = decoded(read_all(path))
    heads = limited(OBJECT.finditer(text))
    ends = [head.start() for head in heads[1:]] + [len(text)]
    return [
        (_matrix if head[1] == "Mat" else dense)(text[head.end() : end]) for head, end in zip(heads, ends)
    ]
