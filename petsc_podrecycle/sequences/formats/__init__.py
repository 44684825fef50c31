"""What a file holds, told by its contents: matrices and vectors as people's tools save them."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import archives, foreign, matrix_market, petsc_binary, petsc_text, table
from .streams import Stored, decoded, opened

__all__ = ["Item", "Unknown", "contents", "naming"]


class Unknown(ValueError):
    """The file is no data of any kind that we know."""


@dataclass(frozen=True)
class Item:
    """One object of a file. Items are small, so that one rank can list them for all."""

    path: Path
    index: int
    count: int  # of the objects in its file
    shape: tuple[int, int]
    is_sparse: bool
    entries: int
    is_table: bool
    name: str = ""  # within the file

    @property
    def is_square(self) -> bool:
        return self.shape[0] == self.shape[1] > 1

    def load(self) -> Any:
        """An array, a SciPy matrix, a `MappedMatrix` or a `Table`. Check the sizes first."""
        with naming(self.path):
            return _objects(self.path, _stamp(self.path))[self.index].load()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises into one line that names the file."""
    try:
        yield
    except MemoryError:
        raise ValueError(f"{path}: its header claims more entries than fit in memory") from None
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"cut off or damaged: {error}"
        raise ValueError(f"{path}: {cause}") from None
    except ValueError as error:
        kind = Unknown if isinstance(error, Unknown) else ValueError
        raise kind(f"{path}: {' '.join(str(error).split())}") from None


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_mtime_ns, path.stat().st_size


@functools.lru_cache(maxsize=3)
def _objects(path: Path, stamp: object) -> list[Stored]:
    with opened(path) as file:
        start = file.read(2**16)
    if petsc_binary.is_one(start):
        return petsc_binary.objects(path)
    if (read := archives.reader_for(start)) is not None:
        return read(path)
    beginning = decoded(start)
    foreign.refuse(path, start, beginning)
    if petsc_text.is_petscs(beginning):
        return petsc_text.objects(path)
    if matrix_market.BANNER.search(beginning.lower().encode(errors="replace")):
        return matrix_market.objects(path)
    if table.has_numbers(beginning):
        return [table.stored(path)]
    raise Unknown("empty, cut off, or in no format that compare reads")


def contents(path: Path) -> list[Item]:
    """Raises ValueError with the file and the cause."""
    with naming(path):
        found = _objects(path, _stamp(path))
    return [
        Item(path, i, len(found), each.shape, each.is_sparse, each.entries, each.is_table, each.name)
        for i, each in enumerate(found)
    ]
