"""Explicit lifetimes: a PETSc object left to the garbage collector dies at a different time on each rank."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def owned(item: Any) -> Iterator[Any]:
    try:
        yield item
    finally:
        item.destroy()
