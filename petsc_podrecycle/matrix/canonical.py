"""A copy of the user's matrix in the form that the hierarchy knows: AIJ, with whole nodes on each rank."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array, distinct
from ..backend.collectives import Collectives, roll_call
from ..backend.csr import Csr
from ..backend.owned import owned
from . import kernels
from .halo import Addresses, Halo, fetched
from .nodes import Nodes


class Stored(NamedTuple):
    """This rank's entries. Column j of a part is the global column `numbers[j]`, or j if that is None."""

    parts: list[tuple[Csr, Array | None]]
    is_upper: bool

    @property
    def pattern(self) -> tuple[int, ...]:
        indices = (each for part, numbers in self.parts for each in (*part[:2], numbers) if each is not None)
        return kernels.digest(indices)


@contextmanager
def stored_entries(matrix: PETSc.Mat) -> Iterator[Stored]:
    """Valid within the context. PETSc lends AIJ's arrays; other storage is read row by row."""
    (first, last), kind = matrix.getOwnershipRange(), matrix.getType()
    if "baij" not in kind:
        with csr.local_rows(matrix) as rows:
            yield Stored([(rows.own, np.arange(first, last)), (rows.others, rows.ghosts)], False)
        return
    count = int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
    read = Csr(np.zeros(last - first + 1, PETSc.IntType), np.empty(count, PETSc.IntType), np.empty(count))
    with ExitStack() as cleanup:
        if "sbaij" in kind:  # PETSc cannot be asked for the option that this needs, so a copy gets it
            matrix = cleanup.enter_context(owned(matrix.copy()))
            matrix.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
        calls = (capi.address_of(name) for name in ("MatGetRow", "MatRestoreRow"))
        if code := kernels.run(
            "read_rows", *calls, matrix.handle, first, last, count, kernels.Source(read, 0)
        ):
            raise PETSc.Error(code)
    yield Stored(
        [(Csr(read.starts, read.columns[: read.starts[-1]], read.values[: read.starts[-1]]), None)],
        "sbaij" in kind,
    )


class Reordering:
    """Moves vectors between the user's rows and the nodes' slots. Slots without a row get 0. Collective."""

    def __init__(self, nodes: Nodes, rows: int, comm: PETSc.Comm, cleanup: ExitStack) -> None:
        self._halo = None
        if nodes.places is not None:
            self._slots, self._rows = np.zeros(nodes.slots), np.zeros(rows)
            wanted = Addresses.of(nodes.places, nodes.slots, comm)
            self._halo = Halo(nodes.slots, wanted, np.arange(rows), comm, cleanup)

    def to_slots(self, values: Array) -> Array:
        """The result may be `values` itself."""
        if self._halo is None:
            return values
        self._rows[:], self._slots[:] = values, 0
        self._halo.add_back(self._slots, self._rows)
        return self._slots.copy()

    def columns_to_slots(self, columns: Array) -> Array:
        if self._halo is None:
            return columns
        result = np.empty((len(self._slots), columns.shape[1]), order="F")
        for column, target in zip(columns.T, result.T):
            target[:] = self.to_slots(column)
        return result

    @contextmanager
    def in_slots(self, source: PETSc.Vec, target: PETSc.Vec) -> Iterator[tuple[Array, Array]]:
        """The entries of `source`, and an array that ends up in `target`."""
        with source.getBuffer(readonly=True) as given, target as result:
            if self._halo is None:
                yield given, result
            else:
                found = np.empty_like(self._slots)
                yield self.to_slots(given), found
                self.to_rows(found, result)

    def to_rows(self, values: Array, target: Array) -> None:
        if self._halo is not None:
            self._halo.fetch(values, target)
        else:
            target[:] = values


class Canonical:
    """Has the pattern of `stored`. The methods are collective."""

    def __init__(self, users: PETSc.Mat, stored: Stored, nodes: Nodes, cleanup: ExitStack) -> None:
        (first, last), comm = users.getOwnershipRange(), users.getComm()
        self._is_mirrored = stored.is_upper
        rows = np.concatenate(
            [
                np.arange(first, last, dtype=PETSc.IntType).repeat(np.diff(part.starts))
                for part, _ in stored.parts
            ]
        )
        columns = np.concatenate(
            [
                part.columns if numbers is None else numbers.astype(PETSc.IntType).take(part.columns)
                for part, numbers in stored.parts
            ]
        )
        is_left_out = columns <= rows if stored.is_upper else None  # the diagonal is set apart
        if nodes.places is not None:
            rows, columns = (_places_of(each, nodes.places, first, comm) for each in (rows, columns))
        if is_left_out is not None:
            rows[is_left_out] = -1
        start = Collectives(comm.tompi4py()).offset(nodes.slots)
        diagonal = np.arange(start, start + nodes.slots, dtype=PETSc.IntType)
        pairs = [(rows, columns), *[(columns, rows)] * self._is_mirrored, (diagonal, diagonal)]
        roll_call(comm)
        self.matrix = cleanup.enter_context(owned(PETSc.Mat().create(comm)))
        self.matrix.setSizes(((nodes.slots, None),) * 2, nodes.size)
        self.matrix.setType("aij")
        capi.preallocate_coo(self.matrix, *map(np.concatenate, zip(*pairs)))
        self._values = np.zeros(sum(len(each) for each, _ in pairs))

    def fill(self, stored: Stored, diagonal: Array, is_lone: Array | None) -> None:
        """Both arrays go by slots. The rows and columns that are `is_lone` keep their diagonal alone."""
        start = 0
        for part, _ in stored.parts * (1 + self._is_mirrored):
            self._values[start : (start := start + len(part.values))] = part.values
        capi.set_values_coo(self.matrix, self._values)
        with owned(self.matrix.createVecLeft()) as vector:
            if is_lone is not None:
                vector.setArray(1.0 - is_lone)
                self.matrix.diagonalScale(vector, vector)
            vector.setArray(diagonal)
            self.matrix.setDiagonal(vector)


def _places_of(numbers: Array, places: Array, first: int, comm: PETSc.Comm) -> Array:
    """Of the rows with these global numbers. Collective."""
    far = np.flatnonzero((numbers < first) | (numbers >= first + len(places)))
    wanted = distinct(numbers[far])
    known = np.concatenate([places, fetched(places, Addresses.of(wanted, len(places), comm), comm)])
    local = numbers - numbers.dtype.type(first)
    local[far] = len(places) + np.searchsorted(wanted, numbers[far])
    return np.asarray(known.astype(PETSc.IntType).take(local))
