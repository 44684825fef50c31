"""Tables of numbers as people save them. The first lines tell the layout; the rest is read on demand."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from ...backend.arrays import Array
from .columns import Column
from .streams import Stored, count_lines, count_words, decoded, line_at, read_all

NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+|nan|inf)(?:[ed][-+]?\d+)?", re.IGNORECASE)
COMMENT = r"(?<!\d)%|#(?!N/A|[A-Z/0]+[!?])|```"  # not a percentage, nor a spreadsheet's error
LINE = re.compile(rf'^(?=[ \t,;"]*(?!{COMMENT})[^\s,;"])', re.MULTILINE)
START_OF_COMMENT = re.compile(COMMENT)
WORD = re.compile(r'("[^"]*"|[^\s"]+)')
DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
TO_PYTHON = str.maketrans("dD,", "ee.")
MOST_TITLES, HEAD = 10, 40  # lines above the numbers, and lines that tell the layout
LONGEST_CELL, SAMPLE = 200, 4000  # characters; the latter of each line of the head


def _separator(lines: Sequence[str]) -> str | None:
    """None for blanks. Beside semicolons and tabs, a comma between digits is a decimal one."""
    if any(";" in line for line in lines):
        return ";"
    is_decimal = any("\t" in line.strip() for line in lines) and not any(
        re.search(r",\s", line) for line in lines
    )
    has_commas = all("," in re.sub(r'"[^"]*"', "", line) for line in lines[:-1] or lines)
    return "," if has_commas and not is_decimal else None


def _is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


class Table:
    """`rows` is their count, if that is known. `first` is the first row's place among the lines, or None."""

    def __init__(self, text: str, rows: int | None = None) -> None:
        if not text.isascii():
            text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        self._text, self._rows = text, rows
        self._head = list(islice(self._lines(), HEAD))
        with_digits = [line[:SAMPLE] for _, line in self._head if re.search(r"\d", line)]
        self._separator = _separator(with_digits[-max(2, len(with_digits) // 2) :])
        self._cell = WORD
        if self._separator:
            self._cell = re.compile(rf'(?:^|{self._separator})\s*("[^"]*"|[^{self._separator}]*)')
        self._sample = [
            self._split(line[:SAMPLE])[: -1 if len(line) > SAMPLE else None] for _, line in self._head
        ]
        kinds = [tuple(map(_is_number, cells)) for cells in self._sample]
        common = Counter(filter(any, kinds)).most_common(1)
        usual = [kind for kind, count in common if count > max(1, (len(kinds) - MOST_TITLES) / 2)]
        self.first = next(
            (i for i, kind in enumerate(kinds[:MOST_TITLES]) if (kind and all(kind)) or kind in usual), None
        )

    def _lines(self) -> Iterator[tuple[int, str]]:
        """With their offsets; without comments and empty rows."""
        for found in LINE.finditer(self._text):
            line = line_at(self._text, found.start())
            if "#" in line or "%" in line:
                line = START_OF_COMMENT.split(line, maxsplit=1)[0]
            yield found.start(), line.rstrip(" \t,;")

    def _split(self, line: str) -> list[str]:
        return [cell.strip(' \t"') for cell in self._cell.findall(line)]

    def _place(self, offset: int) -> str:
        return f"line {self._text.count(chr(10), 0, offset) + 1}"

    @property
    def rows(self) -> int:
        if self._rows is None:
            self._rows = count_lines(LINE, self._text) - (self.first or 0)
        return self._rows

    @cached_property
    def width(self) -> int:
        line = self._head[self.first or 0][1]
        if len(line) <= SAMPLE:
            return len(self._split(line))
        return line.count(self._separator) + 1 if self._separator else count_words(line.encode())

    @cached_property
    def titles(self) -> list[str]:
        """One for each column, from the first of the lines right above that have as many cells."""
        found: list[str] = []
        for _, line in reversed(self._head[: self.first]):
            cells = self._split(line[:SAMPLE])
            if self._separator is None and len(cells) != self.width:
                cells = re.split(
                    r"\t+|\s{2,}|(?<=\S) (?![(\[])" if "\t" not in line else r"\t", line[:SAMPLE]
                )
            if self.width == 1:  # other columns may be empty
                cells = re.split(r"[,;\t]", line[:SAMPLE])[:1]
            if len(cells) != self.width:
                break
            found = cells
        return found

    @property
    def last_title(self) -> str | None:
        if not self.first:
            return None
        offset, line = self._head[self.first - 1]
        return f"{self._place(offset)}, {line.strip()[:40]!r}, was taken for a title"

    @property
    def shape(self) -> tuple[int, int]:
        """As far as the head tells which columns hold values. A short last line makes it one vector."""
        rows, last = self._sample[self.first :], self._text.rstrip().rpartition("\n")[2]
        short = len(self._split(last.rstrip(",;"))) if len(last) < SAMPLE and LINE.match(last) else self.width
        if short < self.width:
            return (self.rows - 1) * self.width + short, 1
        titled = zip(self.titles or [""] * len(rows[0]), zip(*rows))
        columns = [self._column(0, title, cells, [0] * len(cells)) for title, cells in titled]
        labels = sum(each.names_rows or each.counts_rows for each in columns)
        return self.rows, sum(each.is_titled_as_load for each in columns) or max(1, self.width - labels)

    def read(self) -> tuple[list[Column], bool]:
        """The columns, and whether the last line was short, which leaves one column of all the numbers."""
        lines = list(islice(self._lines(), self.first, None))
        self._require_plain_commas(lines)
        rows = []
        for offset, line in lines:
            if len(line) > LONGEST_CELL * (self.width + 1):
                raise ValueError(f"{self._place(offset)} is far longer than the first row")
            rows.append(self._split(line))
            is_short_end = len(rows) == len(lines) and len(rows[-1]) < self.width and not self.titles
            if len(rows[-1]) != self.width and not (is_short_end and all(map(_is_number, rows[0]))):
                raise ValueError(
                    f"{self._place(offset)} has {len(rows[-1])} values, but {self._place(lines[0][0])} has "
                    f"{self.width}: {line.strip()[:40]!r}"
                )
        offsets = [offset for offset, _ in lines]
        if len(rows[-1]) < self.width:
            cells = [cell for row in rows for cell in row]
            return [self._column(1, "", cells, np.repeat(offsets, self.width).tolist())], True
        titles = self.titles or [""] * self.width
        return [self._column(i + 1, titles[i], cells, offsets) for i, cells in enumerate(zip(*rows))], False

    def _require_plain_commas(self, lines: Sequence[tuple[int, str]]) -> None:
        if self._separator == "," and len(lines) > 1 and not self.titles:
            if all(DECIMAL_COMMA.fullmatch(line) for _, line in lines):
                raise ValueError(
                    f"{self._place(lines[0][0])}: {lines[0][1].strip()!r} may be one number or two; "
                    "write decimal points, or separate by spaces"
                )

    def _column(self, number: int, title: str, cells: Sequence[str], offsets: Sequence[int]) -> Column:
        def faulty(index: int, fault: str) -> Column:
            message = f"{self._place(offsets[index])} is no row of numbers: {cells[index][:40]!r}{fault}"
            return Column(number, title, np.array(cells, object), message)

        odd = next((i for i, cell in enumerate(cells) if not _is_number(cell)), None)
        if odd is not None:
            return faulty(odd, "")
        commas = [i for i, cell in enumerate(cells) if "," in cell]
        if commas and (
            any("." in cell for cell in cells)
            or (self._separator != ";" and all(THOUSANDS.fullmatch(cells[i]) for i in commas))
        ):
            odd = next((i for i in commas if "." in cells[i]), commas[0])
            return faulty(odd, " may hold a thousands separator; save the table without them")
        plain = [cell.translate(TO_PYTHON) for cell in cells]
        odd = next((i for i, cell in enumerate(plain) if cell.count(".") > 1), None)
        return Column(number, title, np.array(plain, float)) if odd is None else faulty(odd, "")

    def numbers(self) -> Array:
        """All but the labels."""
        columns, _ = self.read()
        kept = [each for each in columns if not each.names_rows] or columns
        if len(kept) > self.shape[1]:
            kept = [each for each in kept if not each.counts_rows] or kept[-1:]
        return np.column_stack([each.numbers() for each in kept])


def has_numbers(beginning: str) -> bool:
    whole = beginning.rpartition("\n")[0] or beginning
    return "\0" not in whole and Table(whole).first is not None


def stored(path: Path) -> Stored:
    table = Table(decoded(read_all(path)))
    if table.first is None:
        raise ValueError(f"none of its first {MOST_TITLES} lines is a row of numbers")
    rows, shape = table.rows, table.shape
    return Stored(
        shape, False, lambda: Table(decoded(read_all(path)), rows), shape[0] * shape[1], is_table=True
    )
