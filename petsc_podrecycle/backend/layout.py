"""How the unknowns are shared among the ranks, in a record that does not grow with their number."""

from __future__ import annotations

import hashlib
from typing import NamedTuple

from petsc4py import PETSc

from .arrays import Array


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
        return cls(matrix.getSize()[0], matrix.getLocalSize()[0], _digest(matrix.getOwnershipRanges()))

    @classmethod
    def of_columns(cls, matrix: PETSc.Mat) -> Layout:
        return cls(matrix.getSize()[1], matrix.getLocalSize()[1], _digest(matrix.getOwnershipRangesColumn()))


def _digest(ranges: Array) -> bytes:
    return hashlib.sha256(ranges.tobytes()).digest()
