"""The right-hand sides in a table. Where it is in doubt which columns they are, the user must say."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..backend.arrays import Array
from .formats.columns import Column
from .formats.table import Table

MOST_VECTORS = 10_000  # in one array
MOST_CELLS = 10  # for each value of a load, with its labels, before a table is too large to be worth reading
SHOWN = 8  # columns in a message


def _named(columns: Sequence[Column]) -> str:
    return ", ".join(map(str, columns[:SHOWN])) + ", ..." * (len(columns) > SHOWN)


def _chosen(columns: Sequence[Column], names: Sequence[str]) -> list[Column]:
    found = []
    for name in names:
        fitting = [each for each in columns if each.title.strip().lower() == name.strip().lower()]
        fitting = fitting or [each for each in columns if str(each.number) == name]
        if len(fitting) != 1:
            raise ValueError(f"{name!r} is not the title or number of one of its columns: {_named(columns)}")
        found += fitting
    return found


def _doubt(columns: Sequence[Column], loads: Sequence[Column], is_wrapped: bool) -> str | None:
    numberings = [each for each in columns if each.is_titled_as_numbering and not each.fault]
    finest = max(numberings, key=lambda each: len(np.unique(each.values)), default=None)
    if finest is not None and (np.diff(finest.values) < 0).any():
        return f"the rows are not in the order of column {finest}; sort them, or take them as they stand"
    for each in columns:
        if each.is_label and not each.is_titled_as_numbering and 1 < len(set(each.values)) < len(each.values):
            return f"column {each} may hold units, and they differ"
    if not loads:
        return "no column looks like a load"
    if len({each.is_titled_as_load for each in loads}) > 1:
        return "the titles suggest that not every column is a load"
    for each in loads if len(loads) > 1 and not loads[0].is_titled_as_load else ():
        if each.might_number_rows and not (is_wrapped and (np.diff(each.values) <= 0).any()):
            if not (is_wrapped and all(other.might_number_rows for other in loads)):
                return f"column {each} may hold node numbers"
    return None


def _plain(columns: Sequence[Column], is_wrapped: bool) -> list[Column]:
    if len(columns) == 1 and not (columns[0].is_titled_as_numbering and columns[0].might_number_rows):
        return list(columns)
    loads = [
        each for each in columns if each.is_titled_as_load or not (each.names_rows or each.is_titled_as_place)
    ]
    loads = [each for each in loads if each.is_titled_as_load or not each.counts_rows] or loads[-1:]
    if doubt := _doubt(columns, loads, is_wrapped):
        raise ValueError(f"{doubt}; choose among the columns {_named(columns)} with --columns")
    return loads


def _turned(columns: Sequence[Column], size: int) -> list[Column] | None:
    """If each line is a vector: those, with the titles that stand before them."""
    first, rest = columns[0], columns[1:]
    has_labels = len(rest) == size and (first.is_label or first.counts_rows)
    if not (has_labels or len(columns) == size):
        return None
    lines = np.column_stack([each.numbers() for each in (rest if has_labels else columns)])
    titles = first.values if has_labels and first.is_label else [""] * len(lines)
    return [Column(i + 1, title, line) for i, (title, line) in enumerate(zip(titles, lines))]


def loads_in(
    table: Table, size: int, parts: int, names: Sequence[str], remark: Callable[[str], None]
) -> Array:
    """A column for each right-hand side of `size` rows. The table may hold `parts` of them end to end."""

    def misfit(shape: tuple[int, ...]) -> ValueError:
        fault = f"has size {shape[0]} x {shape[1]}, but its matrix has {size} rows"
        return ValueError(fault + (f"; {table.last_title}" if table.last_title else ""))

    rows, width = table.rows, table.width
    has_side = (rows == size and width <= MOST_VECTORS) or (width - size in (0, 1) and rows <= MOST_VECTORS)
    if not has_side and rows * width > MOST_CELLS * size * parts:
        raise misfit(table.shape)
    columns, is_flat = table.read()
    if not is_flat and rows not in (size, size * parts):
        columns = _turned(columns, size) or columns
    is_wrapped = len(columns[0].values) not in (size, size * parts)
    loads = _chosen(columns, names) if names else _plain(columns, is_wrapped)
    values = np.column_stack([each.numbers() for each in loads])
    is_by_node = all(not each.words or each.words[-1][-1] in "xyz" for each in loads)
    if is_wrapped and not (is_by_node and values.size in (size, size * parts)):
        raise misfit(values.shape)
    if len(loads) < len(columns) and not names:
        remark(f"These columns of a table are no loads: {_named([c for c in columns if c not in loads])}.")
    if is_wrapped:
        remark("A table with fewer rows than its matrix was read line by line, as one vector.")
    return values.reshape(-1, 1) if is_wrapped else values
