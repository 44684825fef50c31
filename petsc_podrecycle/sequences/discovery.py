"""Find the matrices and right-hand sides in a folder or a file, and pair them."""

from __future__ import annotations

import fnmatch
import glob
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from . import names
from .formats import Item, Unknown, contents
from .names import MATRIX, RHS, Fit, Number

DEPTH = 2  # of subfolders
CHOOSE = "choose with --matrices or --rhs"


@dataclass(frozen=True)
class Entry:
    """Of `parts` equal parts of `rhs`, the matrix takes `part`. `recorded` describes a recording."""

    matrix: Item
    rhs: Item | None
    part: int = 0
    parts: int = 1
    recorded: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Survey:
    entries: list[Entry]
    skipped: dict[Path, str]  # with the reason


def _recorded(path: Path) -> list[Entry]:
    try:
        text = path.read_text(encoding="utf-8-sig")
        if not text:  # the program died while recording this one
            return []
        description = json.loads(text)
        if description["version"] != 1:
            raise ValueError(f"its version is {description['version']}")
        files = path.parent / description["matrix"], path.with_name(f"rhs_{path.stem[7:]}.dat")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path}: not a description of a system that this release reads ({error})") from None
    return [Entry(contents(files[0])[0], contents(files[1])[0], recorded=description)]


def _paired(matrices: list[Item], sides: list[Item], is_explicit: bool) -> list[Entry]:
    """In order, where that leaves no doubt."""
    first = sides[0]
    is_one_file = first.path == matrices[0].path
    if is_one_file and not first.name and len(sides) != len(matrices):
        before = [[matrix for matrix in matrices if matrix.number < side.number] for side in sides]
        is_used = {each[-1] for each in before if each} == set(matrices) and all(before)
        if is_used and (is_explicit or (len(matrices) == 1 and len(sides) != 2)):
            return [Entry(each[-1], side) for each, side in zip(before, sides)]
        raise ValueError(
            f"{first.path}: it holds {len(matrices)} matrices and {len(sides)} vectors, so some may be "
            "solutions, guesses or preconditioning matrices; if each vector is a right-hand side, "
            f"say --rhs {first.path.name}"
        )
    if len(matrices) == 1:
        return [Entry(matrices[0], side) for side in sides]
    if len(matrices) == len(sides):
        return [Entry(matrix, side) for matrix, side in zip(matrices, sides)]
    if len(sides) == 1:  # one for all, or one for each: the reader will see
        return [Entry(matrix, first, part, len(matrices)) for part, matrix in enumerate(matrices)]
    raise ValueError(f"{first.path}: {len(sides)} right-hand sides do not pair with {len(matrices)} matrices")


class _Folder:
    def __init__(self, root: Path, files: list[Path], patterns: dict[tuple[str, str], str | None]) -> None:
        self._root, self._patterns = root, patterns
        self._items: dict[Path, list[Item]] = {}
        self._faults: dict[Path, ValueError] = {}
        self.skipped: dict[Path, str] = {}
        for path in files:
            is_chosen = any(self._matches(path, pattern) for pattern in patterns.values())
            if path.suffix != ".info" and (len(files) == 1 or is_chosen or not names.STRAY.search(path.name)):
                try:
                    self._items[path] = contents(path)
                except ValueError as fault:
                    self._faults[path] = fault
            if path.suffix != ".info":
                self.skipped[path] = str(self._faults.get(path, "no data")).removeprefix(f"{path}: ")
        relative = names.numbers(path.relative_to(root) for path in (*self._items, *self._faults))
        self._numbers = {root / name: number for name, number in relative.items()}

    def _matches(self, path: Path, pattern: str | None) -> bool:
        spellings = path.name, str(path.relative_to(self._root))
        return pattern is not None and any(fnmatch.fnmatch(each, pattern) for each in spellings)

    def _fit(self, path: Path, role: tuple[str, str]) -> Fit:
        pattern = self._patterns[role]
        if pattern is not None:
            return Fit.PLAIN if self._matches(path, pattern) else Fit.NONE
        return names.fit(path, role)

    def _holding(self, path: Path, role: tuple[str, str]) -> list[Item]:
        """What in this file can play the role."""
        items, fit = self._items.get(path, []), self._fit(path, role)
        is_plain, other = fit == Fit.PLAIN, self._fit(path, RHS if role == MATRIX else MATRIX)
        if role == MATRIX:
            able = [i for i in items if i.is_square and (i.is_sparse or is_plain or other != Fit.PLAIN)]
            able = able or [i for i in items if is_plain and i.is_sparse]
        else:
            is_dense = len(items) == 1 and not items[0].is_sparse
            takes_squares = (is_plain and is_dense) or (self._patterns[RHS] and other != Fit.PLAIN)
            able = [item for item in items if takes_squares or not item.is_square]
        if len(able) > 1 and able[0].name:  # variables, of which the names decide
            best = min(names.fit(item.name, role) for item in able)
            able = [item for item in able if names.fit(item.name, role) == best]
            if len({tuple(names.words(item.name)) for item in able}) > 1:
                raise ValueError(
                    f"{path}: {able[0].name} and {able[1].name} fit the same role; save one of them alone"
                )
            order = names.numbers(Path(item.name) for item in able)
            able.sort(key=lambda item: order[Path(item.name)])
        return able

    def _by_number(self, role: tuple[str, str], excluded: set[Path]) -> dict[Number, Path]:
        """The best-named file for each number."""
        fits = {path: self._fit(path, role) for path in self._numbers if path not in excluded}
        able = {path: fit for path, fit in fits.items() if fit < Fit.NONE and self._holding(path, role)}
        worst = max(Fit.WORD, min(able.values(), default=Fit.WORD))
        chosen: dict[Number, Path] = {}
        for path in sorted((path for path in able if able[path] <= worst), key=able.__getitem__):
            twin = chosen.setdefault(self._numbers[path], path)
            if twin != path and able[twin] == able[path]:
                raise ValueError(f"{path}: has the same number as {twin.name}; {CHOOSE}")
        family = [names.words(path) for path in chosen.values()]
        # A file that cannot be read matters if it may be one of them.
        for path, fault in self._faults.items():
            fit, number = fits.get(path, Fit.NONE), self._numbers[path]
            is_missed = number not in chosen and (not chosen or names.words(path) in family)
            if fit == Fit.PLAIN and (number or not chosen or self._patterns[role]):
                raise fault
            if not isinstance(fault, Unknown) and (fit == Fit.PLAIN or (fit <= worst and is_missed)):
                raise fault
        return chosen

    @property
    def has_matrix(self) -> bool:
        return any(self._fit(path, MATRIX) < Fit.NONE and self._holding(path, MATRIX) for path in self._items)

    def entries(self) -> list[Entry]:
        matrices = self._by_number(MATRIX, set())
        if not matrices:
            for fault in self._faults.values():
                if not isinstance(fault, Unknown):
                    raise fault
            raise ValueError(f"{self._root}: no matrices found ({self._patterns[MATRIX] or 'by any name'})")
        inside = {
            n: path for n, path in matrices.items() if len(self._items[path]) > 1 and self._holding(path, RHS)
        }
        sides = self._by_number(RHS, set(matrices.values()))
        if self._patterns[RHS] is None or not sides:
            sides = inside if len(inside) == len(matrices) else {**inside, **sides}
        for path in self._items:
            self.skipped[path] = "another file fits better, or its name suggests another role"
        if sides or self._patterns[RHS]:
            entries = [entry for group in self._groups(matrices, sides) for entry in self._pair(*group)]
        else:
            entries = [
                Entry(item, None) for n in sorted(matrices) for item in self._holding(matrices[n], MATRIX)
            ]
        for entry in entries:
            for item in filter(None, (entry.matrix, entry.rhs)):
                self.skipped.pop(item.path, None)
        return entries

    def _pair(self, matrices: list[Path], sides: list[Path]) -> list[Entry]:
        left = [item for path in matrices for item in self._holding(path, MATRIX)]
        right = [item for path in sides for item in self._holding(path, RHS)]
        return _paired(left, right, self._patterns[RHS] is not None)

    def _groups(
        self, matrices: dict[Number, Path], sides: dict[Number, Path]
    ) -> list[tuple[list[Path], list[Path]]]:
        if sides and (len(matrices) == 1 or list(sides) == [()] and () not in matrices):
            if len(matrices) == 1:
                self._require_no_other_matrix(matrices, sides)
            return [tuple([each[n] for n in sorted(each)] for each in (matrices, sides))]  # type: ignore[list-item]
        if not matrices.keys() & sides.keys():
            matrices, sides = _without_constants(matrices), _without_constants(sides)
        common = matrices.keys() & sides.keys()
        for role, files, missing in ((MATRIX, matrices, "right-hand side"), (RHS, sides, "matrix")):
            for number in sorted(files.keys() - common):
                if not common or number or self._patterns[role]:
                    raise ValueError(f"{files[number]}: no {missing} has the same number; {CHOOSE}")
                self.skipped[files[number]] = f"no {missing} is without a number, as this is"
        return [([matrices[number]], [sides[number]]) for number in sorted(common)]

    def _require_no_other_matrix(self, matrices: dict[Number, Path], sides: dict[Number, Path]) -> None:
        """One matrix serves all right-hand sides, unless a passed-over one may belong to some."""
        for path, number in self._numbers.items():
            is_rival = number in sides and number not in matrices and self._fit(path, MATRIX) < Fit.NONE
            if is_rival and path not in sides.values() and self._holding(path, MATRIX):
                raise ValueError(f"{path}: it may be the matrix for {sides[number].name}, or not; {CHOOSE}")


def _without_constants(files: dict[Number, Path]) -> dict[Number, Path]:
    """Without the numbers that all the names share, such as the 3 of beam3d."""
    if len({len(number) for number in files}) != 1:
        return files
    varying = [len(set(column)) > 1 for column in zip(*files)]
    return {tuple(n for n, varies in zip(number, varying) if varies): path for number, path in files.items()}


def survey(place: Path, matrix_pattern: str | None = None, rhs_pattern: str | None = None) -> Survey:
    """The systems in a folder or a file, in order. Raises ValueError with the file and the cause."""
    patterns = {MATRIX: matrix_pattern, RHS: rhs_pattern}
    if place.is_file():
        # A matrix alone goes with what its name suggests beside it, as SuiteSparse's name_b.mtx.
        is_alone = len(items := contents(place)) == 1 and items[0].is_square
        beside = re.compile(re.escape(place.name.partition(".")[0]) + r"[-_](b|rhs)\d*\..*")
        others = [
            p
            for p in place.parent.iterdir()
            if p != place
            and (fnmatch.fnmatch(p.name, rhs_pattern) if rhs_pattern else beside.fullmatch(p.name))
        ]
        folder = _Folder(
            place.parent, [place, *others * is_alone], {**patterns, MATRIX: glob.escape(place.name)}
        )
        return Survey(folder.entries(), folder.skipped)
    if not place.is_dir():
        raise ValueError(f"{place}: no such folder or file")
    levels = [sorted(p for p in place.glob("*/" * depth + "*") if p.is_file()) for depth in range(DEPTH + 1)]
    descriptions = [path for path in levels[0] if re.fullmatch(r"system_\d+\.json", path.name)]
    if descriptions and not (matrix_pattern or rhs_pattern):
        return _recording(place, sorted(descriptions, key=lambda path: int(path.stem[7:])), levels[0])
    visible = [
        p
        for level in levels
        for p in level
        if not any(part[0] in "._" for part in p.relative_to(place).parts[:-1])
    ]
    # Subfolders count only if no matrix lies on top, since they may be old runs.
    top = _Folder(place, levels[0], patterns)
    folder = top if top.has_matrix else _Folder(place, visible, patterns)
    entries = folder.entries()
    subfolders = {
        place / path.relative_to(place).parts[0] for path in visible if folder is top and path.parent != place
    }
    return Survey(entries, {**folder.skipped, **dict.fromkeys(sorted(subfolders), "a subfolder")})


def _recording(place: Path, descriptions: list[Path], files: list[Path]) -> Survey:
    recorded = {int(path.stem[7:]): _recorded(path) for path in descriptions}
    # Systems that were put there by hand run in their turn.
    rest = [
        path
        for path in files
        if not any(int(number) in recorded for number in re.findall(r"\d+", path.name)[:1])
    ]
    folder = _Folder(place, rest, {MATRIX: None, RHS: None})
    for entry in folder.entries() if folder.has_matrix else []:
        recorded.setdefault(
            int(next(iter(re.findall(r"\d+", (entry.rhs or entry.matrix).path.name)), -1)), []
        ).append(entry)
    entries = [entry for number in sorted(recorded) for entry in recorded[number]]
    if not entries:
        raise ValueError(f"{place}: the recording was cut off before its first system")
    unfinished = {
        path: "its recording was cut short" for path in descriptions if not recorded[int(path.stem[7:])]
    }
    return Survey(entries, {**folder.skipped, **unfinished})


def find_systems(
    place: Path, matrix_pattern: str | None = None, rhs_pattern: str | None = None
) -> list[Entry]:
    return survey(place, matrix_pattern, rhs_pattern).entries
