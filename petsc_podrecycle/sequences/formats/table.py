"""Tables of loads or coordinates. Where it is in doubt which columns hold the loads, the user must say."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...backend.arrays import Array
from .stored import MOST_VECTORS

NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|\.\d+|nan|inf)([ed][-+]?\d+)?", re.IGNORECASE)
DECIMAL_COMMA, MISSING = re.compile(r"(?i)[-+]?\d+,\d+(e[-+]?\d+)?"), re.compile(r"(?i)n/?a|#.*|null")
SKIPPED = re.compile(r'[\s,;"]*($|%|```|#(?![A-Z/0]+[!?]|N/A))')  # a spreadsheet's error is no comment
NUMBERING = re.compile(r"(.*\b)?(node|dof|row|id|no|nr|number|index|eqn?|equation)s?|[ijn]|comp\w*|dir\w*")
LOAD = re.compile(r".*\b(b|f[xyz]?|rhs|(load|force|resid|val|case)\w*)\b.*")
MOST_TITLES, LONGEST_CELL = 10, 50  # lines above the numbers, and characters in the mean


class Column(NamedTuple):
    """`number` counts from 1, as do the `lines` of its cells."""

    number: int
    title: str
    cells: Sequence[str]
    lines: Sequence[int]

    def __str__(self) -> str:
        return f"{self.number} ({self.title[:20]})" if self.title else str(self.number)

    def is_titled(self, kind: re.Pattern[str]) -> bool:
        return bool(
            kind.fullmatch(" ".join(re.findall("[a-z]+", re.sub(r"[(\[].*", "", self.title.lower()))))
        )

    @property
    def is_text(self) -> bool:
        return not any(re.match(r"\W*\d", cell) for cell in self.cells)

    @property
    def may_number_rows(self) -> bool:
        """Whole numbers that vary, unlike a constant load, and are mostly not zero, unlike a point load."""
        values = self.values()
        is_whole = (values == abs(values.round())).all() and values.min() < values.max()
        return bool(is_whole and 2 * np.count_nonzero(values) >= len(values) > 2)

    @property
    def names_rows(self) -> bool:
        if self.is_text or self.is_titled(NUMBERING):
            return True
        values = self.values()
        return bool(not self.is_titled(LOAD) and values[0] in (0, 1) and (np.diff(values) == 1).all())

    def values(self) -> Array:
        for line, cell in zip(self.lines, self.cells):
            if not NUMBER.fullmatch(cell):
                raise ValueError(f"line {line}: {cell[:40]!r} is no number")
        commas = [cell for cell in self.cells if "," in cell]
        is_grouped = all(re.fullmatch(r"[-+]?[1-9]\d?\d?,\d{3}", cell) for cell in commas)
        if commas and (is_grouped or any("." in cell for cell in self.cells)):
            raise ValueError(f"{commas[0]!r} may hold a thousands separator; write decimal points alone")
        return np.array([cell.lower().replace("d", "e").replace(",", ".") for cell in self.cells], float)


def has_numbers(beginning: str) -> bool:
    lines = [line for line in beginning.split("\n") if not SKIPPED.match(line)][: MOST_TITLES + 1]
    return any(NUMBER.fullmatch(word) for line in lines for word in re.split(r'[\s,;"]+', line, maxsplit=9))


def _cells_by_line(text: str) -> tuple[dict[int, list[str]], str]:
    """With the delimiter, which the last lines tell. Beside semicolons and tabs, a comma is a decimal one."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    kept = {number: line for number, line in enumerate(text.split("\n"), 1) if not SKIPPED.match(line)}
    ending = re.sub(r'"[^"]*"', "", "".join(list(kept.values())[-2:]))
    delimiter = next((each for each in ";\t," if each in ending), " ")
    lines = (line.strip(" ").rstrip("\t,;") for line in kept.values())
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return {number: [cell.strip() for cell in row] for number, row in zip(kept, rows)}, delimiter


def _count_titles(rows: Sequence[Sequence[str]]) -> int:
    """The lines above the first one that begins with a number, or has numbers where a later one does."""
    kinds = [[bool(NUMBER.fullmatch(cell)) for cell in row] for row in rows[: MOST_TITLES + 2]]
    for i, kind in enumerate(kinds):
        begins_as_data = kind[0] and (all(kind) or len(kind) == len(kinds[-1]))
        if begins_as_data or (any(kind) and kind in kinds[i + 1 :]) or MISSING.fullmatch("".join(rows[i])):
            return i
    return 0


def columns_of(text: str, longest: int) -> list[Column]:
    """No side of the table may be much longer than `longest`. A short last line makes it one column."""
    longest = max(longest, MOST_VECTORS)
    if text.count("\n") > 3 * longest or max(map(len, text.split("\n"))) > LONGEST_CELL * longest:
        raise ValueError("it is far too long for its matrix")
    by_line, delimiter = _cells_by_line(text)
    lines, rows = list(by_line), list(by_line.values())
    first = _count_titles(rows)
    above, lines, rows, width = rows[:first], lines[first:], rows[first:], len(rows[first])
    fitting = [row for row in above if len(row) == width or (len(row) > width and delimiter != " ")]
    titles = min(fitting, key=len, default=[""] * width)
    if delimiter == "," and not fitting and all(DECIMAL_COMMA.fullmatch(",".join(row)) for row in rows):
        raise ValueError(f"line {lines[0]}: {','.join(rows[0])!r} may be one number or two; write points")
    is_wrapped = len(rows[-1]) < width and not fitting and all(map(NUMBER.fullmatch, rows[0]))
    for line, row in zip(lines, rows[: len(rows) - is_wrapped]):
        if len(row) != width:
            raise ValueError(f"line {line} has {len(row)} values, but line {lines[0]} has {width}")
    if is_wrapped:
        return [Column(1, "", [cell for row in rows for cell in row], np.repeat(lines, width).tolist())]
    return [Column(i + 1, titles[i], cells, lines) for i, cells in enumerate(zip(*rows))]


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(map(str, columns[:8])) + ", ..." * (len(columns) > 8)


def _doubt(columns: Sequence[Column], loads: Sequence[Column]) -> str | None:
    numberings = [each for each in columns if each.is_titled(NUMBERING) and not each.is_text]
    finest = max(numberings, key=lambda each: len(set(each.cells)), default=None)
    if finest is not None and (np.diff(finest.values()) < 0).any():
        return f"the rows are not in the order of column {finest}; sort them, or take them as they stand"
    for each in columns:
        if each.is_text and not each.is_titled(NUMBERING) and 1 < len(set(each.cells)) < len(each.cells):
            return f"column {each} may hold units, and they differ"
    for each in loads if len(loads) > 1 else ():
        if not each.is_titled(LOAD) and (each.title or each.may_number_rows):
            return f"column {each} may hold no load"
    return None if loads else "no column looks like a load"


def loads_in(text: str, size: int, parts: int, names: Sequence[str], remark: Callable[[str], None]) -> Array:
    """A column for each right-hand side of `size` rows. The table may hold `parts` of them end to end."""
    columns = columns_of(text, size * parts)
    if len(columns[0].cells) not in (size, size * parts) and len(columns) - columns[0].is_text == size:
        titles = columns[0].cells if columns[0].is_text else [""] * len(columns[0].cells)
        rows = zip(titles, columns[0].lines, zip(*(each.cells for each in columns[-size:])))
        columns = [Column(i, title, cells, [line] * size) for i, (title, line, cells) in enumerate(rows, 1)]
    if names:
        known = {key: each for each in columns for key in (str(each.number), each.title.lower())}
        if unknown := [name for name in names if name.strip().lower() not in known]:
            raise ValueError(f"{unknown[0]!r} is not the title or number of a column: {_listed(columns)}")
        loads = [known[name.strip().lower()] for name in names]
    else:
        is_alone = len(columns) == 1 and not columns[0].is_titled(NUMBERING)
        loads = [each for each in columns if is_alone or not each.names_rows]
        if any(each.is_titled(LOAD) for each in loads):
            loads = [each for each in loads if not re.match(r"(?i)([xyz]|coord\w*)\b(?! *[a-z])", each.title)]
        if doubt := _doubt(columns, loads):
            raise ValueError(f"{doubt}; choose among the columns {_listed(columns)} with --columns")
        if others := [each for each in columns if each not in loads]:
            remark(f"These columns of a table are no loads: {_listed(others)}.")
    values = np.column_stack([each.values() for each in loads])
    is_by_node = all(re.match(r"(?i)$|.*[xyz]\b", each.title) for each in loads)
    if len(values) not in (size, size * parts) and values.size in (size, size * parts) and is_by_node:
        remark("A table with fewer rows than its matrix was read line by line, as one vector.")
        return values.reshape(-1, 1)
    return values
