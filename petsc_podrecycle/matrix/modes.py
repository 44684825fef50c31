"""The near null space that the user gives: attached to the matrix, or as the nodes' coordinates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives, roll_call
from ..backend.owned import owned
from ..backend.vectors import entries_of
from ..truncation.whitening import Whitening, whiten


def count_modes(matrix: PETSc.Mat) -> int:
    """Raises on this rank if they do not fit the matrix: GAMG would read beyond their ends."""
    with ExitStack() as cleanup:
        space = cleanup.enter_context(owned(matrix.getNearNullSpace()))
        if not space.handle:
            return 0
        lengths = [cleanup.enter_context(owned(vector)).getLocalSize() for vector in space.getVecs()]
        count, rows = len(lengths) + space.hasConstant(), matrix.getLocalSize()[0]
    if wrong := set(lengths) - {rows}:
        raise ValueError(
            f"a vector of the near null space has {wrong.pop()} entries on rank {matrix.getComm().rank}, "
            f"where the matrix has {rows} rows"
        )
    return int(count)


def attached_modes(space: PETSc.NullSpace, matrix: PETSc.Mat) -> Array:
    columns = [np.ones(matrix.getLocalSize()[0])] * space.hasConstant()
    for vector in space.getVecs():
        with owned(vector):
            columns.append(entries_of(vector))
    return np.column_stack(columns)


def orthonormal(modes: Array, collectives: Collectives) -> Array:
    """Without the dependent columns."""
    lengths = np.sqrt(collectives.sum_arrays(np.einsum("ij,ij->j", modes, modes)))
    modes = modes / np.where(lengths > 0, lengths, 1)
    gram = collectives.sum_arrays((modes.T @ modes).ravel()).reshape(modes.shape[1], -1)
    return np.asarray(modes @ Whitening(*collectives.arrays_from_root(whiten, gram)).inverse_factor)


def rigid_body_modes(coordinates: Array, matrix: PETSc.Mat, collectives: Collectives) -> Array | None:
    """From a point for each node or, as GAMG also takes them, for each row. None for a scalar field."""
    rows, points = matrix.getLocalSize()[0], len(coordinates)
    total = int(collectives.sum(points)[0])
    each = matrix.getSize()[0] // max(total, 1)

    def check() -> None:
        if points * each != rows or not np.isfinite(coordinates).all():
            raise ValueError(
                f"PCSetCoordinates needs a finite point for each node, but rank {collectives.comm.rank} "
                f"gave {points} for {rows} rows"
            )

    collectives.everywhere(check)
    size = each if each > 1 else matrix.getBlockSize()
    if size == 1 or not total:
        return None
    nodes = (coordinates - collectives.sum_arrays(coordinates.sum(axis=0)) / total)[:: size // each]
    return orthonormal(motions_of(nodes, size), collectives)


def motions_of(points: Array, size: int) -> Array:
    """The translations and rotations of nodes with `size` unknowns at these points, a column for each."""
    dimension = points.shape[1]
    planes = [(1, 2), (2, 0), (0, 1)] if min(size, dimension) > 2 else [(0, 1)] * (dimension > 1)
    modes = np.zeros((len(points), size, size + len(planes)))
    modes[:, :, :size] = np.eye(size)
    for turn, (a, b) in enumerate(planes):
        modes[:, a, size + turn], modes[:, b, size + turn] = -points[:, b], points[:, a]
    if (size, dimension) == (6, 3):  # a shell or a beam, whose last three unknowns are the turns
        modes = np.concatenate([modes[:, :, :3], modes[:, :, 3:6] + modes[:, :, 6:]], axis=2)
    return modes.reshape(len(points) * size, modes.shape[2])


def null_space_of(modes: Array, matrix: PETSc.Mat, cleanup: ExitStack) -> PETSc.NullSpace:
    roll_call(matrix.getComm())
    vectors = [cleanup.enter_context(owned(matrix.createVecLeft())) for _ in modes.T]
    for vector, mode in zip(vectors, modes.T):
        vector.setArray(np.ascontiguousarray(mode))
    roll_call(matrix.getComm())
    return cleanup.enter_context(owned(PETSc.NullSpace().create(False, vectors, matrix.getComm())))


def angle_to(vector: Array, modes: Array, collectives: Collectives) -> float:
    """The sine of that between a vector and the span of the modes."""
    basis = orthonormal(modes, collectives)
    *parts, square = collectives.sum_arrays(vector @ basis, [vector @ vector])
    return math.sqrt(max(0.0, 1 - np.dot(parts, parts) / square))


@contextmanager
def lending(modes: Array | None, matrix: PETSc.Mat) -> Iterator[None]:
    """For a while, the matrix has these orthonormal modes in place of its own."""
    with ExitStack() as cleanup:
        if modes is not None:
            space = null_space_of(modes, matrix, cleanup)
            cleanup.callback(matrix.setNearNullSpace, cleanup.enter_context(owned(matrix.getNearNullSpace())))
            matrix.setNearNullSpace(space)
        yield
