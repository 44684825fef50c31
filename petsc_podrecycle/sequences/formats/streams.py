"""Files as streams of bytes, compressed or not, and what readers return."""

from __future__ import annotations

import bz2
import codecs
import gzip
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import scipy.sparse

OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
ALWAYS_READ, MOST_EXPANSION = 2**25, 50  # bytes, and their ratio to a compressed file that has no header
EXPANDS = "it expands beyond what its header declares"


class Stored(NamedTuple):
    """An object in a file; a vector has one column."""

    shape: tuple[int, int]
    is_sparse: bool
    load: Callable[[], Any]
    name: str = ""

    @classmethod
    def of(cls, value: Any, name: str = "") -> Stored:
        value = value.reshape(-1, 1) if len(value.shape) == 1 else value
        return cls(value.shape, scipy.sparse.issparse(value), lambda: value, name)


def _opener(path: Path) -> Any:
    with open(path, "rb") as file:
        return next((opener for magic, opener in OPENERS.items() if file.peek(3).startswith(magic)), None)


def is_compressed(path: Path) -> bool:
    return _opener(path) is not None


def opened(path: Path) -> IO[bytes]:
    return (_opener(path) or open)(path, "rb")


def decoded(data: bytes) -> str:
    """With \\n for every line end."""
    text = data.decode("utf-16" if data.startswith(UTF_16) else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_all(path: Path) -> bytes:
    limit = max(ALWAYS_READ, MOST_EXPANSION * path.stat().st_size)
    with opened(path) as file:
        data = file.read(limit + 1) if is_compressed(path) else file.read()
    if len(data) > limit:
        raise ValueError(f"it expands more than {MOST_EXPANSION}-fold; unpack it if that is right")
    return data
