"""Carry the space to other unknowns: Y <- P Y."""

from __future__ import annotations

from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.layout import Layout
from ..backend.owned import owned
from ..backend.vectors import entries_of
from ..space.recycled import RecycledSpace


def transfer(space: RecycledSpace, matrix: PETSc.Mat, collectives: Collectives) -> None:
    """An error leaves the space as it was."""
    if not isinstance(matrix, PETSc.Mat) or not matrix.handle:
        raise TypeError(f"transfer needs a PETSc Mat, not {matrix!r}")
    if space.busy:
        raise RuntimeError("transfer cannot be called during a solve")
    if not space.layout:
        return  # nothing is known yet
    rows, columns = matrix.getSize()
    if columns != space.layout.size:
        raise ValueError(
            f"transfer: P is {rows} x {columns}, but the space has {space.layout.size} unknowns; "
            "P has a row for each new unknown and a column for each old one"
        )
    if Layout.of_columns(matrix) != space.layout:
        ranges = tuple(matrix.getOwnershipRangesColumn().tolist())
        old_ranges = tuple(collectives.ranges(space.layout.local_size).tolist())
        raise ValueError(
            f"transfer: P's columns are distributed as {ranges}, but the old unknowns as {old_ranges}"
        )
    with owned(matrix.createVecRight()) as old, owned(matrix.createVecLeft()) as new:

        def mapped(column: Array) -> Array:
            old.setArray(column)
            collectives.everywhere(matrix.mult, old, new)
            return entries_of(new)

        space.transfer(mapped, Layout.of_rows(matrix))
