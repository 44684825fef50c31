"""Matrix Market. SciPy parses it, from a stream that is tidied and checked on the way."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .petsc_text import dense
from .streams import (
    CHUNK,
    EXPANDS,
    UTF_16,
    Stored,
    as_arrays,
    count_words,
    decoded,
    limited,
    opened,
    read_all,
    require_possible,
)

BANNER = re.compile(rb"%+ ?matrixmarket")
HEADER = re.compile(
    rb"%+ ?matrixmarket[ \t]+(matrix|vector)[ \t]+(array|coordinate)[ \t]+(\w+)[ \t]*([\w-]*).*\n"
    rb"(?:\s*%.*\n)*\s*(.*)\n"
)
LONGEST_ENTRY = 200  # bytes
PLAIN = b"0123456789.e+- \t\n"
LOWER = bytes.maketrans(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ\r", b"abcdefghijklmnopqrstuvwxyz\n")
VALUES_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "complex": 2}


@dataclass(frozen=True)
class Header:
    is_sparse: bool
    is_vector: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    length: int  # in bytes

    @classmethod
    def of(cls, start: bytes) -> Header:
        found = HEADER.search(start)
        if found is None:
            raise ValueError(
                "its %%MatrixMarket line must name the object, the layout and the field, above a size line"
            )
        kind, layout, field, symmetry, line = (group.decode(errors="replace") for group in found.groups())
        if field not in VALUES_PER_ENTRY:
            raise ValueError(f"a Matrix Market file of field {field} holds no values")
        is_sparse, is_vector, words = layout == "coordinate", kind == "vector", line.partition("%")[0].split()
        if len(words) != 2 + is_sparse - is_vector or not all(word.isdigit() for word in words):
            raise ValueError("its size line is missing or damaged")
        sizes, symmetry = list(map(int, words)), symmetry or "general"
        rows, columns = sizes[0], 1 if is_vector else sizes[1]
        if symmetry not in ("general", "symmetric", "hermitian"):
            raise ValueError(f"it says {symmetry}, but CG needs a symmetric matrix")
        symmetry = symmetry if rows == columns else "general"
        entries = (
            sizes[-1] if is_sparse else rows * columns if symmetry == "general" else rows * (rows + 1) // 2
        )
        require_possible((rows, columns), entries)
        return cls(is_sparse, is_vector, field, symmetry, (rows, columns), entries, found.end())

    @property
    def width(self) -> int:
        return VALUES_PER_ENTRY[self.field] + self.is_sparse * (2 - self.is_vector)

    def for_scipy(self) -> bytes:
        """Sparse entries are taken as they stand, since the symmetry word is often wrong."""
        field = "complex" if self.field == "complex" else "real"
        kind = f"coordinate {field} general" if self.is_sparse else f"array {field} {self.symmetry}"
        sizes = (*self.shape, self.entries)[: 2 + self.is_sparse]
        return f"%%MatrixMarket matrix {kind}\n{' '.join(map(str, sizes))}\n".encode()


def _chunks(path: Path) -> Iterator[bytes]:
    """Whole lines, in lower case."""
    with opened(path) as file:
        data, rest = file.read(CHUNK), b""
        is_wide, decoder = data.startswith(UTF_16), codecs.getincrementaldecoder("utf-16")(errors="replace")
        while data:
            lines, _, rest = (
                rest + (decoder.decode(data).encode() if is_wide else data).translate(LOWER)
            ).rpartition(b"\n")
            if len(rest) > 16 * CHUNK:
                raise ValueError(EXPANDS)
            yield (lines if lines.isascii() else lines.replace("\N{NO-BREAK SPACE}".encode(), b" ")) + b"\n"
            data = file.read(CHUNK)
        yield rest.rstrip(b"\x1a") + b"\n"


def _tidied(chunk: bytes, header: Header) -> bytes:
    """One entry a line. SciPy would read "1,5" or Fortran's "1.5-100" as far as it can, and say nothing."""
    if chunk.translate(None, PLAIN):
        chunk = re.sub(rb"%.*", b"", chunk).replace(b"d", b"e")
        if odd := re.search(rb"\S*[^\s0-9.e+-]\S*", re.sub(rb"nan|inf(inity)?", b"", chunk)):
            raise ValueError(f"it holds {odd[0][:40].decode(errors='replace')!r}, which is no number")
    codes = np.frombuffer(b"\n" + chunk, np.uint8)
    signs = np.flatnonzero((codes == ord("-")) | (codes == ord("+")))
    before = codes[signs - 1]
    if ((before >= ord(".")) & (before <= ord("9"))).any():
        chunk = re.sub(rb"([\d.])([-+])", rb"\1e\2", chunk)
    if ((before <= ord(" ")) & (codes[signs] == ord("+"))).any():
        chunk = re.sub(rb"(?<!e)\+", b"", chunk)
    words = count_words(chunk)
    if words == header.width * chunk.count(b"\n") and not (header.is_sparse and header.is_vector):
        return chunk
    if words % header.width:
        raise ValueError(f"cut off or damaged: an entry should have {header.width} numbers")
    entries = zip(*[iter(chunk.split())] * header.width)
    column = (b"1",) * (header.is_sparse and header.is_vector)
    return b"".join(b" ".join(entry[:1] + column + entry[1:]) + b"\n" for entry in entries)


class _Stream(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(filter(None, self._chunks), b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def _load(header: Header, chunks: Callable[[], Iterable[bytes]]) -> Any:
    faults: list[Exception] = []

    def checked() -> Iterator[bytes]:
        yield header.for_scipy()
        entries, skip = 0, header.length
        try:
            for chunk in chunks():
                tidy, skip = _tidied(chunk[skip:], header), max(0, skip - len(chunk))
                if (entries := entries + tidy.count(b"\n")) > header.entries:
                    raise ValueError(
                        f"it has more than the {header.entries} entries that its header declares"
                    )
                yield tidy
            if entries < header.entries:
                raise ValueError(
                    f"cut off or damaged: its header claims {header.entries} entries, but it has {entries}"
                )
        except Exception as error:  # it must not unwind through SciPy's threads
            faults.append(error)

    stream = checked()
    try:
        result = as_arrays(scipy.io.mmread)(io.BufferedReader(_Stream(stream), CHUNK))
        list(stream)
    except (ValueError, OverflowError, IndexError) as error:
        lowest = re.compile(rb"^\s*(0+\s|\d+\s+0+\s+\S)", re.MULTILINE)
        if header.is_sparse and any(lowest.search(chunk) for chunk in chunks()):
            raise ValueError(
                "its indices count from 0, but Matrix Market's count from 1; add 1 to each"
            ) from None
        faults.append(ValueError(f"cut off or damaged: {error}"))
    if faults:
        raise faults[0]
    if (
        header.field == "complex"
        and header.symmetry == "symmetric"
        and result.imag.size
        and abs(result.imag).max()
    ):
        raise ValueError("it is complex symmetric, but CG needs a Hermitian matrix")
    return result


def _stored(header: Header, chunks: Callable[[], Iterable[bytes]]) -> Stored:
    return Stored(header.shape, header.is_sparse, partial(_load, header, chunks), header.entries)


def _several(path: Path) -> list[Stored]:
    """As PETSc writes them: a banner for each matrix, and a vector as bare numbers after it."""
    text, found = decoded(read_all(path)).lower().encode(), []
    text = re.sub(rb"(?m)^ *((mat|vec) object:|type:|process \[).*\n", b"", text)
    starts = [banner.start() for banner in limited(BANNER.finditer(text))]
    for start, end in zip(starts, [*starts[1:], None]):
        part = text[start:end] + b"\n"
        header = Header.of(part)
        bare = (
            re.compile(rb"^[ \t]*[^\s%]+[ \t]*$", re.MULTILINE).search(part, header.length)
            if header.width > 1
            else None
        )
        split = bare.start() if bare else len(part)
        found.append(_stored(header, partial(list, [part[:split]])))
        if bare:
            found.append(dense(part[split:].decode(errors="replace")))
    return found


def objects(path: Path) -> list[Stored]:
    chunks = _chunks(path)
    start = next(chunks) + next(chunks)
    header = Header.of(start)
    allowed = 2 * CHUNK + LONGEST_ENTRY * (header.entries + header.shape[0])
    banners, size, ending = 0, 0, b""
    for chunk in itertools.chain([start], chunks):
        banners += len(BANNER.findall(chunk)) if b"%" in chunk else 0
        size, ending = size + len(chunk), chunk[-4 * LONGEST_ENTRY :].strip() or ending
        if banners > 1:
            break
        if size > allowed:
            raise ValueError(EXPANDS)
    if banners == 1 and size < 2 * header.entries:
        raise ValueError(
            f"cut off or damaged: its header claims {header.entries} entries, but it has {size} bytes"
        )
    ends_in_vector = header.width > 1 and all(
        re.fullmatch(rb"\s*[^\s%]+\s*", line) for line in ending.split(b"\n")[-2:]
    )
    return _several(path) if banners > 1 or ends_in_vector else [_stored(header, partial(_chunks, path))]
