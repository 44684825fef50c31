"""Moving entries between the ranks that own them and a rank's own buffer, through a PETSc star forest.

An entry is addressed by its owner and its place there, so no index counts across the ranks.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from .program import Operand, Step, of_petsc

UNITS = {"d": MPI.DOUBLE, "f": MPI.INT32_T, "i": MPI.INT32_T, "l": MPI.INT64_T}  # singles are only copied


class Addresses(NamedTuple):
    owners: Array
    offsets: Array

    @classmethod
    def of(cls, items: Array, own: int, comm: PETSc.Comm) -> Addresses:
        """Of globally numbered `items`, of which this rank owns `own`. Collective."""
        starts = Collectives(comm.tompi4py()).ranges(own)
        owners = np.searchsorted(starts, items, side="right") - 1
        return cls(owners, items - starts[owners])

    def widened(self, width: int, stride: int | None = None) -> Addresses:
        """Of the first `width` entries of each item, if those lie `stride` apart."""
        return Addresses(self.owners.repeat(width), lanes(self.offsets, width, stride or width))


def lanes(items: Array, width: int, stride: int) -> Array:
    return (items[:, None].astype(np.int64) * stride + np.arange(width)).ravel()


class Halo:
    """The entry at `wanted[k]` of the owners' arrays goes with that at `places[k]` of this rank's buffer.

    This rank's own array has `count` entries. All arrays are contiguous. The methods are collective.
    """

    def __init__(
        self, count: int, wanted: Addresses, places: Array, comm: PETSc.Comm, cleanup: ExitStack
    ) -> None:
        self._forest: PETSc.SF | None = None
        if comm.size == 1:
            self._wanted = wanted.offsets
            self._places = slice(len(places)) if np.array_equal(places, np.arange(len(places))) else places
            return
        if max(count, places.max(initial=0)) > np.iinfo(PETSc.IntType).max:
            raise OverflowError("an array on one rank is too long for PETSc's indices: use more ranks")
        graph = places.astype(PETSc.IntType), np.column_stack(wanted).astype(PETSc.IntType).ravel()
        self._roll_call = Collectives(comm.tompi4py()).roll_call
        self._roll_call()
        self._forest = cleanup.enter_context(owned(PETSc.SF().create(comm)))
        self._forest.setType("basic")
        self._forest.setGraph(count, *graph)
        self._forest.setUp()

    @contextmanager
    def fetching(self, own: Array, buffer: Array) -> Iterator[None]:
        """The messages travel while the context lasts."""
        if self._forest is None:
            buffer.reshape(-1)[self._places] = own.take(self._wanted)
            yield
            return
        arguments = UNITS[buffer.dtype.char], own, buffer, MPI.REPLACE
        self._roll_call()
        self._forest.bcastBegin(*arguments)
        try:
            yield
        finally:  # a star forest cannot be destroyed amid an exchange
            self._forest.bcastEnd(*arguments)

    def fetch(self, own: Array, buffer: Array) -> None:
        with self.fetching(own, buffer):
            pass

    def add_back(self, own: Array, buffer: Array) -> None:
        """From the buffers, summed over the ranks."""
        if self._forest is None and not len(self._wanted):
            return
        if self._forest is None:
            own.reshape(-1)[:] += np.bincount(self._wanted, buffer.reshape(-1)[self._places], own.size)
        else:
            arguments = UNITS[buffer.dtype.char], buffer, own, MPI.SUM
            self._roll_call()
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def _steps(self, kind: str, source: Operand, target: Operand, operation: MPI.Op) -> list[list[Step]]:
        if self._forest is None:
            assert not len(self._wanted)
            return [[], []]
        given = self._forest.handle, MPI._handleof(MPI.DOUBLE), source, target, MPI._handleof(operation)
        return [[of_petsc(f"PetscSF{kind}{half}", *given)] for half in ("Begin", "End")]

    def fetch_steps(self, own: Operand, buffer: Operand) -> list[list[Step]]:
        """Those that begin a `fetch` of doubles from other ranks, and those that end it."""
        return self._steps("Bcast", own, buffer, MPI.REPLACE)

    def add_back_steps(self, own: Operand, buffer: Operand) -> list[Step]:
        begin, end = self._steps("Reduce", buffer, own, MPI.SUM)
        return begin + end

    def collect(self, buffer: Array) -> tuple[Array, Array]:
        """For each value in any rank's buffer that goes with an own entry: that entry, and the value."""
        assert self._forest is not None
        self._roll_call()
        counts = self._forest.computeDegree()
        found = np.empty(counts.sum(), buffer.dtype)
        self._roll_call()
        for step in (self._forest.gatherBegin, self._forest.gatherEnd):
            step(UNITS[buffer.dtype.char], buffer, found)
        return np.arange(len(counts)).repeat(counts), found

    def answer(self, answers: Array, buffer: Array) -> None:
        """Send an answer for each value of `collect` back to its place."""
        assert self._forest is not None
        self._roll_call()
        for step in (self._forest.scatterBegin, self._forest.scatterEnd):
            step(UNITS[buffer.dtype.char], answers, buffer)


def fetched(distributed: Array, wanted: Addresses, comm: PETSc.Comm) -> Array:
    """These rows of the owners' arrays, by one exchange. Collective."""
    buffer = np.empty((len(wanted.owners), *distributed.shape[1:]), distributed.dtype)
    entries = wanted.widened(int(np.prod(distributed.shape[1:])))
    with ExitStack() as cleanup:
        Halo(distributed.size, entries, np.arange(buffer.size), comm, cleanup).fetch(
            np.ascontiguousarray(distributed), buffer
        )
    return buffer
