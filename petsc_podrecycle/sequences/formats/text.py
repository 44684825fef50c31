"""Tables of numbers, and the text that PETSc's viewers write."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...backend.arrays import Array
from .streams import Stored, decoded, read_all

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+|nan|inf)(?:[ed][-+]?\d+)?"
ROW = re.compile(rf'[\s,;"]*{NUMBER}(?:[\s,;"]+{NUMBER})*[\s,;"]*', re.IGNORECASE)
DECIMAL_COMMA = re.compile(r'\s*"?[-+]?\d+(,\d+(e[-+]?\d+)?)?"?\s*', re.IGNORECASE)
OBJECT = re.compile(r"^[% ]*(Mat|Vec) Object:.*\n(?:[% ]*type:.*\n)?", re.MULTILINE)
MOST_TITLES = 10  # lines above the numbers


def _lines(text: str) -> list[tuple[int, str]]:
    """Numbered, without comments and empty rows."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    lines = enumerate((re.sub(r"[#%].*", "", line) for line in text.split("\n")), 1)
    return [(number, line) for number, line in lines if line.strip(" \t,;")]


def has_numbers(beginning: str) -> bool:
    whole = beginning.rpartition("\n")[0] or beginning[:200].rpartition(",")[0] or beginning
    return "\0" not in whole and any(ROW.fullmatch(line) for _, line in _lines(whole)[:MOST_TITLES])


def numbers(text: str) -> Array:
    """A row for each line. Titles above them, and a first column that counts the rows, are left out."""
    lines = _lines(text)
    lines = lines[next((i for i, (_, line) in enumerate(lines) if ROW.fullmatch(line)), 0) :]
    for number, line in lines:
        if not ROW.fullmatch(line):
            raise ValueError(f"line {number} is no row of numbers: {line.strip()[:40]!r}")
    has_semicolons = any(";" in line.strip().rstrip(";") for _, line in lines)
    with_comma = next(((n, line) for n, line in lines if "," in line), None)
    if (
        with_comma
        and not has_semicolons
        and len(lines) > 1
        and all(DECIMAL_COMMA.fullmatch(line) for _, line in lines)
    ):
        raise ValueError(
            f"line {with_comma[0]}: {with_comma[1].strip()!r} may be one number or two; "
            "write decimal points, or separate by spaces"
        )
    spaced = str.maketrans({",": "." if has_semicolons else " ", ";": " ", '"': " ", "d": "e", "D": "e"})
    rows = [line.translate(spaced).split() for _, line in lines]
    for (number, _), row in zip(lines, rows):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(row)} numbers, but line {lines[0][0]} has {len(rows[0])}"
            )
    values = np.array(rows, float).reshape(len(rows), -1 if rows else 1)
    counts_rows = (
        min(values.shape) > 1
        and len(values) > 2
        and values[0, 0] in (0, 1)
        and (np.diff(values[:, 0]) == 1).all()
    )
    return values[:, 1:] if counts_rows else values


def table(path: Path) -> Stored:
    return Stored.of(numbers(decoded(read_all(path))))


def is_petscs(beginning: str) -> bool:
    return OBJECT.search(beginning) is not None and "%matrixmarket" not in beginning.lower()


def _scalars(words: list[str]) -> Array:
    """PETSc writes a complex one as 1. + 2. i."""
    if any("i" in word.replace("inf", "") for word in words):
        return np.array([complex(re.sub(r"i$", "j", word.replace(" ", ""))) for word in words])
    return np.array(words, float)


def _matrix(body: str) -> Any:
    if (
        listed := re.search(r"^zzz = \[\n(.*?)^\];", body, re.MULTILINE | re.DOTALL)
    ) is not None:  # for MATLAB
        entries = np.array([line.split() for line in listed[1].splitlines()], float)
        values = entries[:, 2] if entries.shape[1] == 3 else entries[:, 2] + 1j * entries[:, 3]
        return scipy.sparse.coo_matrix((values, entries[:, :2].T.astype(np.int64) - 1))
    lines = re.findall(r"^\s*row (\d+):(.*)", body, re.MULTILINE)
    if not lines:
        return _dense(body)
    if [int(row) for row, _ in lines] != list(range(len(lines))):
        raise ValueError("cut off or damaged: its rows are not numbered from 0 on")
    entries_of = [re.findall(r"\((\d+), ([^)]*)\)", line) for _, line in lines]
    rows = np.repeat(np.arange(len(lines)), [len(each) for each in entries_of])
    columns, words = zip(*(entry for each in entries_of for entry in each))
    return scipy.sparse.coo_matrix((_scalars(list(words)), (rows, np.array(columns, np.int64))))


def _dense(body: str) -> Array:
    if "= [" in body and "];" not in body:
        raise ValueError("cut off: the closing ]; is missing")
    lines = [line for line in body.split("\n") if not re.search(r"^\s*(%|\]|Process \[|$)|=", line)]
    if any(line.rstrip().endswith("i") for line in lines):
        return _scalars(lines)[:, None]
    return np.array([line.split() for line in lines], float)


def petsc_objects(path: Path) -> list[Stored]:
    _, *parts = OBJECT.split(decoded(read_all(path)))
    return [
        Stored.of((_matrix if kind == "Mat" else _dense)(body)) for kind, body in zip(parts[::2], parts[1::2])
    ]
