"""Files as streams of bytes, compressed or not, and what readers return."""

from __future__ import annotations

import bz2
import codecs
import gzip
import inspect
import io
import re
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
ALWAYS_READ, MOST_EXPANSION = 2**25, 50  # bytes, and their ratio to the size of a compressed file
MOST_OBJECTS = 50_000  # in one file
MOST_REPEATS = 100  # of a position, on average; unassembled element matrices give a few
CHUNK = 2**20  # bytes
NO_NUMBER_FIRST = re.compile(r"\n(?![-0-9])")
EXPANDS = "it expands beyond what its header declares"

Each = TypeVar("Each")


class TooLarge(ValueError):
    """The file is beyond a limit, and need not be damaged."""


class Stored(NamedTuple):
    """An object in a file; a vector has one column. `entries` is how many values the file declares."""

    shape: tuple[int, int]
    is_sparse: bool
    load: Callable[[], Any]
    entries: int
    name: str = ""
    is_table: bool = False

    @classmethod
    def of(cls, value: Any, name: str = "") -> Stored:
        value = value.reshape(-1, 1) if len(value.shape) == 1 else value
        return cls(value.shape, scipy.sparse.issparse(value), lambda: value, value.size, name)


def _opener(path: Path) -> Any:
    with open(path, "rb") as file:
        return next((opener for magic, opener in OPENERS.items() if file.peek(3).startswith(magic)), None)


def is_compressed(path: Path) -> bool:
    return _opener(path) is not None


def require_bearable(unpacked: int, path: Path) -> None:
    """Of a compressed file, or an archive with compressed parts."""
    if unpacked > max(ALWAYS_READ, MOST_EXPANSION * path.stat().st_size):
        raise TooLarge(
            f"it expands more than {MOST_EXPANSION}-fold; if that is right, store it without compression"
        )


class _Unpacking(io.RawIOBase):
    """Stops at the limit, whatever a reader asks for."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, _opener(path)(path, "rb")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(memoryview(buffer)[:CHUNK])
        require_bearable(self._file.tell(), self._path)
        return int(count)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        target = offset + self._file.tell() * (whence == io.SEEK_CUR)
        if target < self._file.tell():
            self._file.seek(target)
        while (gap := target - self._file.tell()) and self.read(min(gap, CHUNK)):
            pass
        return int(self._file.tell())

    def close(self) -> None:
        self._file.close()
        super().close()


def opened(path: Path) -> IO[bytes]:
    return io.BufferedReader(_Unpacking(path)) if is_compressed(path) else open(path, "rb")


def decoded(data: bytes) -> str:
    """With \\n for every line end."""
    text = data.decode("utf-16" if data.startswith(UTF_16) else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_all(path: Path) -> bytes:
    with opened(path) as file:
        return b"".join(iter(lambda: file.read(CHUNK), b""))


def count_lines(beginning: re.Pattern[str], text: str) -> int:
    """Those that begin so, as any with a number first does. In pieces, to keep the lists short."""
    count = start = 0
    while start < len(text):
        end = text.find("\n", start + CHUNK) + 1 or len(text)
        piece, start = "\n" + text[start:end].rstrip("\n"), end
        count += len(beginning.findall(piece)) if NO_NUMBER_FIRST.search(piece) else piece.count("\n")
    return count


def count_words(text: bytes) -> int:
    """Without a list of them."""
    is_blank = np.frombuffer(b" " + text, np.uint8) <= ord(" ")
    return int(np.count_nonzero(is_blank[:-1] > is_blank[1:]))


def line_at(text: str, start: int) -> str:
    end = text.find("\n", start)
    return text[start : None if end < 0 else end]


def limited(objects: Iterable[Each]) -> list[Each]:
    found = list(islice(objects, MOST_OBJECTS + 1))
    if len(found) > MOST_OBJECTS:
        raise TooLarge(f"it holds more than {MOST_OBJECTS:,} objects; split it")
    return found


def require_possible(shape: tuple[int, int], entries: int) -> None:
    if entries > MOST_REPEATS * max(1, shape[0] * shape[1]):
        raise ValueError(f"damaged: it claims {entries} entries for a size of {shape[0]} x {shape[1]}")


def as_arrays(reader: Any) -> Any:
    """SciPy's readers warn unless they are told which kind of sparse container to give."""
    return partial(reader, spmatrix=False) if "spmatrix" in inspect.signature(reader).parameters else reader
