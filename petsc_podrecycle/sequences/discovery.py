"""Find the matrices and right-hand sides in a folder, and pair them by number."""

from __future__ import annotations

import fnmatch
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .formats import format_of

MATRIX_NAMES, RHS_NAMES = "a|k|matrix|mat", "b|f|rhs"
EXTENSION = r"(\.(dat|bin|petsc|mtx|mm|npz|npy))?(\.gz)?"
Number = tuple[int, ...]


@dataclass(frozen=True)
class Entry:
    """`recorded` is the description that -ksp_podrecycle_record wrote, if there is one."""

    matrix: Path
    rhs: Path
    recorded: dict[str, Any] = field(default_factory=dict)


def _number(path: Path) -> Number:
    return tuple(int(digits) for digits in re.findall(r"\d+", path.name))


def _numbered(files: list[Path], names: str, pattern: str | None) -> dict[Number, Path]:
    def named(expression: str) -> list[Path]:
        return [path for path in files if re.fullmatch(expression, path.name, re.IGNORECASE)]

    if pattern is not None:
        chosen = [path for path in files if fnmatch.fnmatch(path.name, pattern) and path.suffix != ".info"]
    else:
        # A plain name such as A_3.mtx counts whatever is in it; "about.dat" must look like data too.
        chosen = named(rf"({names})[-_. ]?\d+{EXTENSION}")
        chosen = chosen or named(rf"({names}){EXTENSION}")
        chosen = chosen or [
            path
            for path in named(rf"({names}).*")
            if path.suffix.lower() not in (".bak", ".zip", ".xlsx") and format_of(path)
        ]
    numbered: dict[Number, Path] = {}
    for path in chosen:
        if (twin := numbered.setdefault(_number(path), path)) != path:
            raise ValueError(f"{path}: has the same number as {twin.name}; choose with --matrices or --rhs")
    return numbered


def _recorded(path: Path) -> Entry | None:
    try:
        text = path.read_text(encoding="utf-8-sig")
        if not text:  # the program died while recording this one
            return None
        description = json.loads(text)
        if description["version"] != 1:
            raise ValueError(f"its version is {description['version']}")
        return Entry(
            path.parent / description["matrix"], path.with_name(f"rhs_{path.stem[7:]}.dat"), description
        )
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path}: not a description of a system that this release reads ({error})") from None


def find_systems(
    folder: Path, matrix_pattern: str | None = None, rhs_pattern: str | None = None
) -> list[Entry]:
    """In numeric order. Raises ValueError with the file and the cause."""
    if not folder.is_dir():
        raise ValueError(f"{folder}: no such folder")
    files = sorted(path for path in folder.iterdir() if path.is_file())
    descriptions = sorted((p for p in files if re.fullmatch(r"system_\d+\.json", p.name)), key=_number)
    recorded = {_number(path): _recorded(path) for path in descriptions}
    if matrix_pattern or rhs_pattern:
        recorded = {}
    matrices, rhs = _numbered(files, MATRIX_NAMES, matrix_pattern), _numbered(files, RHS_NAMES, rhs_pattern)
    if not matrices:
        raise ValueError(f"{folder}: no matrices found (named {matrix_pattern or 'A*, K* or mat*'})")
    entries = {number: entry for number, entry in recorded.items() if entry is not None}
    only = next(iter(matrices.values())) if len(matrices) == 1 else None
    for number in sorted((matrices.keys() | rhs.keys()) - recorded.keys()):
        if number in rhs and (matrix := matrices.get(number, only)):
            entries[number] = Entry(matrix, rhs[number])
        elif number in rhs:
            raise ValueError(f"{rhs[number]}: no matrix has the same number")
        elif not (only and rhs):
            named = rhs_pattern or "b*, f* or rhs*"
            raise ValueError(f"{matrices[number]}: no right-hand side (named {named}) has the same number")
    if not entries:
        raise ValueError(f"{folder}: the recording was cut off before its first system")
    return [entries[number] for number in sorted(entries)]
