"""One BLAS thread for the solver's dense work: threads on cores that MPI fills cost a hundredfold."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_users_counts: list[list[int]] = []


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def _threads(counts: list[int]) -> Iterator[list[int]]:
    before = [library.num_threads for library in _libraries()]
    changed = [(library, old, new) for library, old, new in zip(_libraries(), before, counts) if old != new]
    for library, _, new in changed:
        library.set_num_threads(new)
    try:
        yield before
    finally:
        for library, old, _ in changed:
            library.set_num_threads(old)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _threads([1] * len(_libraries())) as before:
        _users_counts.append(before)
        try:
            yield
        finally:
            _users_counts.pop()


@contextmanager
def users_blas_threads() -> Iterator[None]:
    """Lift the limit for work that is the user's, such as a factorisation."""
    with _threads(_users_counts[0] if _users_counts else []):
        yield
