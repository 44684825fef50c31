"""What a table's column holds, by its title and its values."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ...backend.arrays import Array

NUMBERING = re.compile(r"(node|dof|row)s?(id|no|nr|number)?|id|no|nr|num|number|index|idx|eqn?|equation")
SHORT_NUMBERING = re.compile(r"[ijn]|nid|label|comp|component|dir|direction")  # only as the whole title
LOAD = re.compile(r"b|f[xyz]?|rhs|(load|force|resid|val)\w*")
PLACE = re.compile(r"[xyzt]|time|(coord|pos)\w*")


@dataclass(frozen=True, eq=False)
class Column:
    """`number` counts from 1. With a `fault`, which names the first cell that is no number, it holds text."""

    number: int
    title: str
    values: Array
    fault: str | None = None

    def __str__(self) -> str:
        return f"{self.number} ({self.title.strip()[:20]})" if self.title.strip() else str(self.number)

    def numbers(self) -> Array:
        if self.fault:
            raise ValueError(self.fault)
        return self.values

    @property
    def words(self) -> list[str]:
        """Of the title, without its unit."""
        return re.findall(r"[a-z]+", re.sub(r"[(\[].*", "", self.title.lower()))

    @property
    def is_titled_as_numbering(self) -> bool:
        words = self.words
        return bool(words and (NUMBERING.fullmatch(words[-1]) or SHORT_NUMBERING.fullmatch(" ".join(words))))

    @property
    def is_titled_as_load(self) -> bool:
        return any(map(LOAD.fullmatch, self.words)) and not self.is_titled_as_numbering

    @property
    def is_titled_as_place(self) -> bool:
        return any(map(PLACE.fullmatch, self.words)) and not self.is_titled_as_load

    @property
    def is_label(self) -> bool:
        """Text that was never meant as a number."""
        return bool(self.fault) and not any(re.match(r"\W*\d", cell) for cell in self.values)

    @property
    def names_rows(self) -> bool:
        """So it holds neither loads nor coordinates."""
        return self.is_label or self.is_titled_as_numbering

    @property
    def might_number_rows(self) -> bool:
        """Whole numbers that vary, unlike a constant load, and are mostly not zero, unlike a point load."""
        values = self.values
        if self.fault or len(values) < 3 or values.min() < 0 or values.min() == values.max():
            return False
        return bool((values == np.round(values)).all() and 2 * np.count_nonzero(values) >= len(values))

    @property
    def counts_rows(self) -> bool:
        return self.might_number_rows and self.values[0] <= 1 and bool((np.diff(self.values) == 1).all())
