"""Turn a folder's files into systems, one at a time."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..matrix.inspection import inspection_of
from .discovery import Entry
from .formats import Item, contents
from .rows import block_size_beside, coordinate_rows, matrix_rows, own_rows, require_matrix, vector_rows
from .system import System

ASYMMETRIC, LEAST_LOADS = 1e-6, 10


def _with_diagonal(rows: Any, first: int) -> Any:
    """Files leave out the zeros of a saddle point's diagonal, and PETSc's factorisations need them stored."""
    if rows.diagonal(first).all():
        return rows
    entries, own = rows.tocoo(), np.arange(rows.shape[0])
    places = np.append(entries.row, own), np.append(entries.col, first + own)
    return type(rows)((np.append(entries.data, 0 * own), places), rows.shape)


class _MatrixSlot:
    """Refills one Mat while the pattern stays, as the recorded program did: set-ups are then as cheap."""

    def __init__(self, collectives: Collectives, remark: Callable[[str], None]) -> None:
        self._collectives, self._remark = collectives, remark
        self.matrix = PETSc.Mat()
        self._item: Item | None = None
        self._pattern: list[Array] = []

    def load(self, item: Item, block_size: int) -> PETSc.Mat:
        if item == self._item:
            return self.matrix
        rows, was_mirrored = self._collectives.everywhere(matrix_rows, item, block_size)
        if was_mirrored:
            self._remark("Matrices that store one triangle were mirrored.")
        rows = _with_diagonal(rows, own_rows(rows.shape[1], block_size).start)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        pattern = [np.array([*rows.shape, block_size]), *csr[:2]]
        is_same = bool(self._pattern) and all(map(np.array_equal, pattern, self._pattern))
        if self._collectives.sum(not is_same)[0]:
            self.matrix.destroy()
            self.matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), bsize=block_size, csr=csr)
        else:
            self.matrix.setValuesCSR(*csr)
        self.matrix.assemble()
        self._item, self._pattern = item, pattern
        self.matrix.setOption(PETSc.Mat.Option.HERMITIAN, self._is_hermitian())
        return self.matrix

    def _is_hermitian(self) -> bool:
        found = inspection_of(self.matrix, self._collectives)
        return found.asymmetry <= ASYMMETRIC and not found.keeps_columns

    def destroy(self) -> None:
        self.matrix.destroy()


def _vectors(columns: Array, matrix: PETSc.Mat, cleanup: ExitStack) -> Iterator[PETSc.Vec]:
    for column in columns.T:
        vector = cleanup.enter_context(owned(matrix.createVecLeft()))
        vector.array[:] = column
        yield vector


def _recorded_vectors(
    path: Path, matrix: PETSc.Mat, collectives: Collectives, cleanup: ExitStack
) -> list[PETSc.Vec]:
    size, rows = matrix.getSize()[0], slice(*matrix.getOwnershipRange())
    found = (
        collectives.everywhere(vector_rows, item, size, rows) for item in collectives.on_root(contents, path)
    )
    return [vector for columns in found for vector in _vectors(columns, matrix, cleanup)]


def _null_space(
    folder: Path,
    recorded: dict[str, Any] | None,
    matrix: PETSc.Mat,
    collectives: Collectives,
    cleanup: ExitStack,
) -> PETSc.NullSpace:
    if recorded is None:
        return PETSc.NullSpace()
    file = recorded["file"]
    vectors = _recorded_vectors(folder / file, matrix, collectives, cleanup) if file else []
    return cleanup.enter_context(owned(PETSc.NullSpace().create(recorded["constant"], vectors)))


def _nodes(path: Path, size: int, declared: int | None) -> Array:
    """A row for each node. A flat vector has as many coordinates a node as the matrix has unknowns."""
    nodes = coordinate_rows(path, contents(path), size)
    width = nodes.shape[1] if nodes.shape[1] > 1 else declared or block_size_beside(path)
    if width not in (2, 3) or declared not in (None, 1, width):
        raise ValueError(
            f"{path}: it has {nodes.shape[1]} columns and the matrix block size {declared or 1}; "
            "give --block-size 2 or 3, as many as a node has coordinates"
        )
    return nodes.reshape(-1, width)


def _rigid_body_modes(nodes: Array, matrix: PETSc.Mat, cleanup: ExitStack) -> PETSc.NullSpace:
    with owned(matrix.createVecRight()) as places:
        places.array[:] = nodes.ravel()[slice(*matrix.getOwnershipRange())]
        return cleanup.enter_context(owned(PETSc.NullSpace().createRigidBody(places)))


def replay(
    entries: Sequence[Entry],
    block_size: int | None = None,
    coordinates: Path | None = None,
    remark: Callable[[str], None] = lambda text: None,
    columns: Sequence[str] = (),
) -> Generator[System, None, None]:
    """Collective on COMM_WORLD. A bad file raises ValueError on all ranks."""
    collectives, nodes, loaded = Collectives(PETSc.COMM_WORLD.tompi4py()), None, None
    random = np.random.default_rng(0)
    with (
        owned(_MatrixSlot(collectives, remark)) as main,
        owned(_MatrixSlot(collectives, remark)) as auxiliary,
    ):
        for entry in entries:
            recorded, folder, size = entry.recorded, entry.matrix.path.parent, entry.matrix.shape[0]
            blocks = (
                block_size
                or recorded.get("block_size")
                or collectives.on_root(block_size_beside, entry.matrix.path)
            )
            needs_modes = coordinates is not None and not recorded.get("near_null_space")
            if needs_modes and (nodes is None or nodes.size != size):
                nodes = collectives.everywhere(_nodes, coordinates, size, blocks)
            blocks = nodes.shape[1] if needs_modes and nodes is not None else blocks or 1
            # First, since a right-hand side of another size can spare us the matrix.
            collectives.everywhere(require_matrix, entry.matrix, blocks)
            wanted = entry.rhs, size, own_rows(size, blocks), entry.part, entry.parts
            if entry.rhs is None:
                remark("The files hold no right-hand side. The loads are random, so none predicts the next.")
                sides = random.standard_normal((size, -(-LEAST_LOADS // len(entries))))[wanted[2]]
            elif collectives.sum(wanted != loaded)[0]:  # several matrices may share one load
                sides, loaded = collectives.everywhere(vector_rows, *wanted, columns, remark), wanted
            matrix = pmat = main.load(entry.matrix, blocks)
            if name := recorded.get("preconditioning_matrix"):
                item = collectives.on_root(contents, folder / name)[0]
                collectives.everywhere(require_matrix, item, blocks)
                pmat = auxiliary.load(item, blocks)
            with ExitStack() as cleanup:
                matrix.setNullSpace(
                    _null_space(folder, recorded.get("null_space"), matrix, collectives, cleanup)
                )
                pmat.setNearNullSpace(
                    _rigid_body_modes(nodes, pmat, cleanup)
                    if needs_modes and nodes is not None
                    else _null_space(folder, recorded.get("near_null_space"), pmat, collectives, cleanup)
                )
                name = recorded.get("guess")
                guess = _recorded_vectors(folder / name, matrix, collectives, cleanup)[0] if name else None
                solution = cleanup.enter_context(owned(matrix.createVecRight()))
                tolerances, is_reused = recorded.get("tolerances", {}), bool(recorded.get("reuses_pc"))
                for rhs in _vectors(sides, matrix, cleanup):
                    yield System(matrix, rhs, solution, pmat, guess, tolerances, is_reused)
                    rhs.destroy()
