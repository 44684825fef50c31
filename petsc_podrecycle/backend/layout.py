"""How the unknowns are shared among the ranks, in a record that does not grow with their number."""

from __future__ import annotations

import hashlib
from typing import NamedTuple

from petsc4py import PETSc

from . import capi
from .arrays import Array

REMEMBERED = 64
_seen: dict[tuple[int, int, int], Layout] = {}  # by a matrix's identity and its numbers of rows


class Layout(NamedTuple):
    """The digest is of all ownership ranges, so two layouts are equal on every rank or on none."""

    size: int = 0
    local_size: int = 0
    digest: bytes = b""

    def __bool__(self) -> bool:
        """False for the default, which stands for no matrix yet."""
        return bool(self.digest)

    @classmethod
    def of_rows(cls, matrix: PETSc.Mat) -> Layout:
        """It reads the ranges of all ranks only for a matrix that it has not just seen."""
        key = capi.version_of(matrix)[0], matrix.getSize()[0], matrix.getLocalSize()[0]
        if key not in _seen:
            if len(_seen) == REMEMBERED:
                _seen.clear()
            _seen[key] = cls(*key[1:], _digest(matrix.getOwnershipRanges()))
        return _seen[key]

    @classmethod
    def of_columns(cls, matrix: PETSc.Mat) -> Layout:
        return cls(matrix.getSize()[1], matrix.getLocalSize()[1], _digest(matrix.getOwnershipRangesColumn()))


def _digest(ranges: Array) -> bytes:
    return hashlib.sha256(ranges.tobytes()).digest()
