"""What the readers return, and the limits that keep a small file from filling the memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, NamedTuple, TypeVar

ALWAYS_READ, MOST_EXPANSION = 2**25, 50  # bytes, and their ratio to the size of a compressed file
MOST_OBJECTS, MOST_VECTORS = 50_000, 10_000  # in one file, and in one array
MOST_REPEATS = 100  # of a position, on average; unassembled element matrices give a few

Each = TypeVar("Each")


class TooLarge(ValueError):
    """The file is beyond a limit, and need not be damaged."""


class Stored(NamedTuple):
    """An object in a file; a vector has one column. `entries` is how many values the file declares."""

    load: Callable[[], Any]
    shape: tuple[int, int]
    is_sparse: bool
    entries: int
    name: str = ""


def most_unpacked(packed: int) -> int:
    return max(ALWAYS_READ, MOST_EXPANSION * packed)


def require_bearable(unpacked: int, packed: int) -> None:
    if unpacked > most_unpacked(packed):
        raise TooLarge(
            f"it expands more than {MOST_EXPANSION}-fold; if that is right, store it without compression"
        )


def limited(objects: Iterable[Each]) -> list[Each]:
    found = list(islice(objects, MOST_OBJECTS + 1))
    if len(found) > MOST_OBJECTS:
        raise TooLarge(f"it holds more than {MOST_OBJECTS:,} objects; split it")
    return found
