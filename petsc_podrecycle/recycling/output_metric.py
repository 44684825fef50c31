"""The output matrix C of the metric CᴴC."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array, padded
from ..backend.collectives import Collectives
from ..backend.layout import Layout
from ..backend.owned import owned
from ..storage.binary import read_header

OUTPUT_MATRIX = "podrecycle_output_matrix"


def attach_output_matrix(ksp: PETSc.KSP, source: Any, layout: Layout) -> None:
    """Compose C with the KSP, which then destroys it. `source` is a Mat, a path or None."""
    if source is None or (isinstance(source, str) and ksp.getAttr(OUTPUT_MATRIX) == (source, layout)):
        return
    with owned(
        _load(source, layout, ksp.getComm()) if isinstance(source, str) else copy.copy(source)
    ) as matrix:
        _require_width(matrix.getSize()[1], layout, "the Mat")
        if Layout.of_columns(matrix) != layout:
            raise ValueError(
                "-ksp_podrecycle_output_matrix: its columns must be distributed like the solution"
            )
        ksp.compose(OUTPUT_MATRIX, matrix)
    ksp.setAttr(OUTPUT_MATRIX, (source, layout) if isinstance(source, str) else None)


def _require_width(width: int, layout: Layout, origin: str) -> None:
    if width != layout.size:
        raise ValueError(
            f"-ksp_podrecycle_output_matrix: {origin} has {width} columns, "
            f"but the system has {layout.size} unknowns"
        )


def _load(path: str, layout: Layout, comm: PETSc.Comm) -> PETSc.Mat:
    try:
        header = Collectives(comm.tompi4py()).on_root(read_header, path)
    except OSError as error:
        raise ValueError(f"-ksp_podrecycle_output_matrix: {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"-ksp_podrecycle_output_matrix: {error}") from None
    _require_width(header.columns, layout, path)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((PETSc.DECIDE, header.rows), (layout.local_size, header.columns)))
    matrix.setType("dense" if header.is_dense else "aij")
    with owned(capi.open_binary(path, "r", comm)) as viewer:
        return matrix.load(viewer)


def _stacked_factor(upper: Array, lower: Array) -> Array:
    return np.asarray(np.linalg.qr(np.vstack([upper, lower]), mode="r"))


def output_factor(output_matrix: PETSc.Mat, columns: Array, collectives: Collectives) -> Array:
    """R with Rᴴ R = (C Z)ᴴ (C Z), valid on rank 0. A tree of QRs, so C may have any number of rows."""
    source, target = output_matrix.createVecs()
    outputs = np.zeros((target.getLocalSize() + 1, columns.shape[1]), columns.dtype)  # never empty
    for i, column in enumerate(columns.T):
        source.array[:] = column
        collectives.attempt(output_matrix.mult, source, target)
        outputs[1:, i] = target.array_r
    source.destroy()
    target.destroy()
    factor = collectives.everywhere(_stacked_factor, outputs[:1], outputs[1:])
    (rank, ranks), width, step = (collectives.comm.rank, collectives.comm.size), columns.shape[1], 1
    while step < ranks and rank % step == 0:
        if rank % (2 * step):
            collectives.comm.Send(padded(factor, width, width), rank - step)
        elif rank + step < ranks:
            collectives.comm.Recv(other := np.empty((width, width), factor.dtype), rank + step)
            factor = _stacked_factor(factor, other)
        step *= 2
    return factor
