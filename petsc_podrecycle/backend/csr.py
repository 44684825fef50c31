"""Read-only access to the rows of a matrix. For AIJ and BAIJ it is by views, which petsc4py lacks."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_int, c_int64, c_void_p
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from . import capi
from .arrays import Array
from .collectives import Collectives, roll_call
from .owned import owned

TYPES = ("seqaij", "mpiaij", "seqbaij", "mpibaij")


class Csr(NamedTuple):
    """If `is_blocked`, the indices count blocks, and each block's values are column-major."""

    starts: Array
    columns: Array
    values: Array
    is_blocked: bool = False


class LocalRows(NamedTuple):
    """`own` has this rank's columns. Column j of `others` is the global column `ghosts[j]`."""

    own: Csr
    others: Csr
    ghosts: Array

    @property
    def pattern(self) -> tuple[Array, ...]:
        return *self.own[:2], *self.others[:2], self.ghosts


def _view(address: c_void_p, count: int, dtype: Any) -> Array:
    if not count:
        return np.zeros(0, dtype)
    memory: Any = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address.value or 0)
    return np.frombuffer(memory, dtype)


@contextmanager
def _sequential(matrix: c_void_p, block: int | None) -> Iterator[Csr]:
    """`block` is given for BAIJ."""
    count, starts, columns, values, done = c_int64(0), c_void_p(), c_void_p(), c_void_p(), c_int(0)
    pattern = (
        matrix,
        c_int64(0),
        0,
        int(block is not None),
        byref(count),
        byref(starts),
        byref(columns),
        byref(done),
    )
    access = "MatSeqAIJ{}ArrayRead" if block is None else "MatSeqBAIJ{}Array"
    capi.call("MatGetRowIJ", *pattern)
    capi.call(access.format("Get"), matrix, byref(values))
    try:
        rows = _view(starts, count.value + 1, PETSc.IntType) if count.value else np.zeros(1, PETSc.IntType)
        entries = _view(values, int(rows[-1]) * (block or 1) ** 2, PETSc.ScalarType)
        yield Csr(rows, _view(columns, int(rows[-1]), PETSc.IntType), entries, (block or 1) > 1)
    finally:
        capi.call(access.format("Restore"), matrix, byref(values))
        capi.call("MatRestoreRowIJ", *pattern)


@contextmanager
def local_rows(matrix: PETSc.Mat) -> Iterator[LocalRows]:
    """For one of TYPES. The views are valid within the context."""
    kind, handle = matrix.getType(), c_void_p(matrix.handle)
    block = matrix.getBlockSize() if kind.endswith("baij") else None
    with ExitStack() as cleanup:
        if kind.startswith("seq"):
            own = cleanup.enter_context(_sequential(handle, block))
            nothing = own._replace(
                starts=np.zeros_like(own.starts), columns=own.columns[:0], values=own.values[:0]
            )
            yield LocalRows(own, nothing, own.columns[:0])
            return
        parts, ghosts = (c_void_p(), c_void_p()), c_void_p()
        name = "MatMPIAIJGetSeqAIJ" if block is None else "MatMPIBAIJGetSeqBAIJ"
        capi.call(name, handle, *map(byref, parts), byref(ghosts))
        own, others = (cleanup.enter_context(_sequential(part, block)) for part in parts)
        yield LocalRows(own, others, _view(ghosts, int(others.columns.max(initial=-1)) + 1, PETSc.IntType))


def _entries_in(part: Csr, chosen: Array, block: int, numbers: Array) -> tuple[Array, Array, Array]:
    """Of each entry in the `chosen` rows: its row's place among those, its global column, and its value.

    `numbers` has the global number of each column of `part`, which is one of blocks if `block` exceeds 1.
    """
    nodes, within = np.divmod(chosen, block)
    lengths = part.starts[nodes + 1] - part.starts[nodes]
    rows = np.arange(len(chosen)).repeat(lengths)
    places = (part.starts[nodes] + lengths - np.cumsum(lengths))[rows] + np.arange(len(rows))
    columns = numbers[part.columns[places], None].astype(np.int64) * block + np.arange(block)
    return (
        rows.repeat(block),
        columns.ravel(),
        part.values.reshape(-1, block, block)[places, :, within[rows]].ravel(),
    )


def chosen_rows(matrix: PETSc.Mat, chosen: Array) -> PETSc.Mat:
    """These of each rank's rows, as AIJ. For MPIBAIJ, MatCreateSubMatrix would gather all columns."""
    if "baij" not in matrix.getType():
        (first, last), comm = matrix.getOwnershipRange(), matrix.getComm()
        numbers = (first + chosen).astype(PETSc.IntType)
        roll_call(comm)
        with owned(PETSc.IS().createGeneral(numbers, comm)) as wanted:
            with owned(PETSc.IS().createStride(last - first, first, 1, comm)) as columns:
                return matrix.createSubMatrix(wanted, columns)
    with local_rows(matrix) as stored:
        block = matrix.getBlockSize() if stored.own.is_blocked else 1
        own = np.arange(*(each // block for each in matrix.getOwnershipRangeColumn()))
        parts = (
            _entries_in(stored.own, chosen, block, own),
            _entries_in(stored.others, chosen, block, stored.ghosts),
        )
    rows, columns, values = map(np.concatenate, zip(*parts))
    order = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[order], np.arange(len(chosen) + 1))
    arrays = starts.astype(PETSc.IntType), columns[order].astype(PETSc.IntType), values[order]
    roll_call(comm := matrix.getComm())
    return PETSc.Mat().createAIJ(((len(chosen), None), matrix.getSizes()[1]), csr=arrays, comm=comm)


def aij_copy(matrix: PETSc.Mat) -> PETSc.Mat:
    """Collective. PETSc converts MPIBAIJ by taking it apart and refilling it.

    That loses what MatStoreValues has kept and, on 3.18, the entries between ranks if new ones are refused.
    Converting MPISBAIJ clears MAT_GETROW_UPPERTRIANGULAR.
    """
    roll_call(matrix.getComm())
    if matrix.getType() not in ("mpibaij", "mpisbaij"):
        return matrix.convert("aij", PETSc.Mat())
    with owned(matrix.copy()) as spare:
        spare.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
        return spare.convert("aij", PETSc.Mat())


@contextmanager
def as_aij(matrix: PETSc.Mat, or_blocked: bool = False) -> Iterator[PETSc.Mat]:
    """The matrix itself if it is AIJ, on the host or a device, or else a copy with its null spaces."""
    kind = matrix.getType()
    if "aij" in kind and (or_blocked or "baij" not in kind):
        yield matrix
        return
    if not capi.is_assembled(matrix) and kind != "nest":
        raise ValueError(
            f"RecycledGAMG needs an assembled matrix, not one of type {kind}: give the KSP a Pmat"
        )
    with ExitStack() as cleanup:
        copy = cleanup.enter_context(owned(aij_copy(matrix)))
        copy.setNearNullSpace(cleanup.enter_context(owned(matrix.getNearNullSpace())))
        copy.setNullSpace(cleanup.enter_context(owned(matrix.getNullSpace())))
        yield copy


def own_count(matrix: PETSc.Mat) -> float:
    """The entries that this rank stores."""
    return float(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])


def stored_count(matrix: PETSc.Mat) -> float:
    """The entries on all ranks. Collective."""
    return float(Collectives(matrix.getComm().tompi4py()).sum(own_count(matrix))[0])
