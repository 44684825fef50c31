"""Turn a folder's files into systems, one at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from .discovery import Entry
from .rows import block_size_beside, matrix_rows, vector_rows
from .system import System

ASYMMETRIC = 1e-6


class _MatrixSlot:
    """Refills one Mat while the pattern stays, as the recorded program did: set-ups are then as cheap."""

    def __init__(self, collectives: Collectives) -> None:
        self._collectives = collectives
        self.matrix = PETSc.Mat()
        self._path: Path | None = None
        self._pattern: list[Array] = []

    def load(self, path: Path, block_size: int) -> PETSc.Mat:
        if path == self._path:
            return self.matrix
        rows = self._collectives.everywhere(matrix_rows, path, block_size)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        pattern = [np.array([*rows.shape, block_size]), *csr[:2]]
        is_same = bool(self._pattern) and all(map(np.array_equal, pattern, self._pattern))
        if self._collectives.sum(not is_same)[0]:
            self.matrix.destroy()
            self.matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), bsize=block_size, csr=csr)
        else:
            self.matrix.setValuesCSR(*csr)
        self.matrix.assemble()
        self._path, self._pattern = path, pattern
        self._require_symmetry(path)
        return self.matrix

    def _require_symmetry(self, path: Path) -> None:
        with ExitStack() as cleanup:
            probe, image, adjoint_image = (
                cleanup.enter_context(owned(self.matrix.createVecLeft())) for _ in range(3)
            )
            probe.array[:] = np.random.default_rng(self._collectives.comm.rank).standard_normal(
                probe.getLocalSize()
            )
            self.matrix.mult(probe, image)
            self.matrix.multHermitian(probe, adjoint_image)
            adjoint_image.axpy(-1, image)
            if adjoint_image.norm() > ASYMMETRIC * image.norm():
                raise ValueError(f"{path}: the matrix is not symmetric, which CG and PODRecycle need")
        self.matrix.setOption(PETSc.Mat.Option.HERMITIAN, True)

    def destroy(self) -> None:
        self.matrix.destroy()


def _vectors(
    path: Path, matrix: PETSc.Mat, collectives: Collectives, cleanup: ExitStack
) -> Iterator[PETSc.Vec]:
    for column in collectives.everywhere(
        vector_rows, path, matrix.getSize()[0], slice(*matrix.getOwnershipRange())
    ).T:
        vector = cleanup.enter_context(owned(matrix.createVecLeft()))
        vector.array[:] = column
        yield vector


def _null_space(
    folder: Path,
    recorded: dict[str, Any] | None,
    matrix: PETSc.Mat,
    collectives: Collectives,
    cleanup: ExitStack,
) -> PETSc.NullSpace:
    if recorded is None:
        return PETSc.NullSpace()
    vectors = (
        list(_vectors(folder / recorded["file"], matrix, collectives, cleanup)) if recorded["file"] else []
    )
    return cleanup.enter_context(owned(PETSc.NullSpace().create(recorded["constant"], vectors)))


def replay(entries: Sequence[Entry], block_size: int | None = None) -> Iterator[System]:
    """Collective on COMM_WORLD. A bad file raises ValueError on all ranks."""
    collectives = Collectives(PETSc.COMM_WORLD.tompi4py())
    with owned(_MatrixSlot(collectives)) as main, owned(_MatrixSlot(collectives)) as auxiliary:
        for entry in entries:
            recorded, folder = entry.recorded, entry.matrix.parent
            blocks = (
                block_size
                or recorded.get("block_size")
                or collectives.on_root(block_size_beside, entry.matrix)
                or 1
            )
            matrix = pmat = main.load(entry.matrix, blocks)
            if recorded.get("preconditioning_matrix"):
                pmat = auxiliary.load(folder / recorded["preconditioning_matrix"], blocks)
            with ExitStack() as cleanup:
                matrix.setNullSpace(
                    _null_space(folder, recorded.get("null_space"), matrix, collectives, cleanup)
                )
                pmat.setNearNullSpace(
                    _null_space(folder, recorded.get("near_null_space"), pmat, collectives, cleanup)
                )
                guess = (
                    next(_vectors(folder / recorded["guess"], matrix, collectives, cleanup))
                    if recorded.get("guess")
                    else None
                )
                solution = cleanup.enter_context(owned(matrix.createVecRight()))
                for rhs in _vectors(entry.rhs, matrix, collectives, cleanup):
                    yield System(matrix, rhs, solution, pmat, guess, recorded.get("tolerances", {}))
                    rhs.destroy()
