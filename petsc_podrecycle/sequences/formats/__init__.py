"""What a file holds: matrices and vectors as people's tools save them."""

from __future__ import annotations

import bz2
import csv
import functools
import gzip
import mmap
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from . import archives, foreign, petsc_binary, table, text
from .stored import Stored, most_unpacked, require_bearable

UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}


class Unknown(ValueError):
    """The file is no data of any kind that we know."""


class Item(NamedTuple):
    """One of the `total` objects of a file. Items are small, so that one rank can list them for all."""

    path: Path
    number: int
    total: int
    shape: tuple[int, int]
    is_sparse: bool
    entries: int
    name: str

    @property
    def is_square(self) -> bool:
        return self.shape[0] == self.shape[1] > 1

    @property
    def is_table(self) -> bool:
        """Its shape is known only beside its matrix."""
        return self.shape == (0, 0)

    def load(self) -> Any:
        """An array, a SciPy matrix, a `MappedMatrix`, or the text of a table. Check the sizes first."""
        return _objects(self.path, self.path.stat().st_mtime_ns)[self.number].load()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises into one line that names the file."""
    try:
        yield
    except MemoryError:
        raise ValueError(f"{path}: its header claims more entries than fit in memory") from None
    except (OSError, EOFError, zlib.error, csv.Error) as error:
        cause = getattr(error, "strerror", None) or f"cut off or damaged: {error}"
        raise ValueError(f"{path}: {cause}") from None
    except ValueError as error:
        kind = Unknown if isinstance(error, Unknown) else ValueError
        raise kind(f"{path}: {' '.join(str(error).split())}") from None


def _bytes_of(path: Path) -> Any:
    """An uncompressed file is mapped, so that a rank reads only what it uses."""
    size, unpacker = path.stat().st_size, UNPACKERS.get(path.suffix.lower())
    if unpacker is None:
        with open(path, "rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if size else b""
    with unpacker(path) as file:
        require_bearable(file.seek(most_unpacked(size) + 1), size)  # a seek unpacks, but keeps nothing
        file.seek(0)
        return file.read()


def _decoded(data: Any) -> str:
    return str(data, "utf-8-sig", "replace").replace("\r\n", "\n").replace("\r", "\n")


@functools.lru_cache(maxsize=3)
def _objects(path: Path, modified: int) -> list[Stored]:
    data = _bytes_of(path)
    if petsc_binary.index_type(data):
        return petsc_binary.objects(data)
    if data[:4] in archives.READERS and data[:10] != b"MATLAB 7.3":
        return archives.objects(data, path.stat().st_size)
    beginning = _decoded(data[: 2**16])
    if text.HEAD.search(beginning.lower()):
        return text.objects(_decoded(data).lower())
    foreign.refuse(path.name, beginning)
    if "\0" not in beginning and table.has_numbers(beginning):
        return [Stored(lambda: _decoded(data), (0, 0), False, 0)]
    raise Unknown("empty, cut off, or in no format that compare reads; text must be UTF-8")


def contents(path: Path) -> list[Item]:
    """Raises ValueError with the file and the cause."""
    with naming(path):
        found = _objects(path, path.stat().st_mtime_ns)
    return [Item(path, number, len(found), *each[1:]) for number, each in enumerate(found)]
