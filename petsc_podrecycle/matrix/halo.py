"""Moving entries between the ranks that own them and a rank's own buffer, through a PETSc star forest.

An entry is addressed by its owner and its place there, so no index counts across the ranks.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.owned import owned

UNITS = {"float64": MPI.DOUBLE, "int32": MPI.INT32_T, "int64": MPI.INT64_T}


class Addresses(NamedTuple):
    owners: Array
    offsets: Array

    @classmethod
    def of(cls, items: Array, own: int, comm: PETSc.Comm) -> Addresses:
        """Of globally numbered `items`, of which this rank owns `own`. Collective."""
        starts = np.cumsum([0, *comm.tompi4py().allgather(own)])
        owners = np.searchsorted(starts, items, side="right") - 1
        return cls(owners, items - starts[owners])

    def widened(self, width: int) -> Addresses:
        """Of the entries, if each item has `width` of them."""
        return Addresses(
            self.owners.repeat(width), (self.offsets[:, None] * width + np.arange(width)).ravel()
        )


class Halo:
    """The entry of the owners' `distributed` at `wanted[k]` goes with `buffer[places[k]]`.

    Both arrays are flat and of one type. The methods are collective.
    """

    def __init__(
        self,
        distributed: Array,
        wanted: Addresses,
        buffer: Array,
        places: Array,
        comm: PETSc.Comm,
        cleanup: ExitStack,
    ) -> None:
        self._distributed, self._buffer, self._unit = distributed, buffer, UNITS[buffer.dtype.name]
        is_in_order = len(places) == len(buffer) and np.array_equal(places, np.arange(len(places)))
        self._alone = (wanted.offsets, slice(None) if is_in_order else places) if comm.size == 1 else None
        if not self._alone:
            self._forest = cleanup.enter_context(owned(PETSc.SF().create(comm)))
            self._forest.setType("basic")
            remote = np.column_stack(wanted).astype(PETSc.IntType).ravel()
            self._forest.setGraph(len(distributed), places.astype(PETSc.IntType), remote)
            self._forest.setUp()

    @classmethod
    def of_ghosts(cls, nodes: Array, ghosts: Addresses, comm: PETSc.Comm, cleanup: ExitStack) -> Halo:
        """`nodes` has a row for each own node and then one for each ghost."""
        own, wanted = len(nodes) - len(ghosts.owners), ghosts.widened(nodes.shape[1])
        buffer = nodes[own:].ravel()
        return cls(nodes[:own].ravel(), wanted, buffer, np.arange(len(buffer)), comm, cleanup)

    def fetch(self) -> None:
        """Into the buffer."""
        if self._alone:
            wanted, places = self._alone
            self._buffer[places] = self._distributed.take(wanted)
        else:
            arguments = self._unit, self._distributed, self._buffer, MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)

    def add_back(self) -> None:
        """From the buffer, summed over the ranks."""
        if self._alone:
            wanted, places = self._alone
            self._distributed[wanted] = self._distributed.take(wanted) + self._buffer[places]
        else:
            arguments = self._unit, self._buffer, self._distributed, MPI.SUM
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)


def fetched(distributed: Array, wanted: Addresses, comm: PETSc.Comm) -> Array:
    """One exchange. Collective."""
    buffer = np.empty(len(wanted.owners), distributed.dtype)
    with ExitStack() as cleanup:
        Halo(distributed, wanted, buffer, np.arange(len(buffer)), comm, cleanup).fetch()
    return buffer
