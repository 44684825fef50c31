"""Moving entries between a distributed vector and a rank's own buffer, through a PETSc scatter."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.owned import owned


class Exchange:
    """Entry `wanted[k]` of the vector whose local part is `distributed` goes with `buffer[places[k]]`.

    Both arrays are flat. The methods are collective.
    """

    def __init__(
        self,
        distributed: Array,
        wanted: Array,
        buffer: Array,
        places: Array,
        comm: PETSc.Comm,
        cleanup: ExitStack,
    ) -> None:
        self._alone = (distributed, wanted, buffer, places) if comm.size == 1 else None
        if self._alone:
            return
        self._whole = cleanup.enter_context(
            owned(PETSc.Vec().createWithArray(distributed, (len(distributed), PETSc.DECIDE), comm=comm))
        )
        self._part = cleanup.enter_context(owned(PETSc.Vec().createWithArray(buffer, comm=PETSc.COMM_SELF)))
        sets = [PETSc.IS().createGeneral(i.astype(PETSc.IntType), PETSc.COMM_SELF) for i in (wanted, places)]
        with owned(sets[0]), owned(sets[1]):
            self._scatter = cleanup.enter_context(
                owned(PETSc.Scatter().create(self._whole, sets[0], self._part, sets[1]))
            )

    @classmethod
    def of_ghosts(cls, nodes: Array, ghosts: Array, comm: PETSc.Comm, cleanup: ExitStack) -> Exchange:
        """`nodes` has a row for each own node and then one for each of the global nodes `ghosts`."""
        own, width = len(nodes) - len(ghosts), nodes.shape[1]
        wanted = (ghosts[:, None].astype(np.int64) * width + np.arange(width)).ravel()
        return cls(nodes[:own].ravel(), wanted, nodes[own:].ravel(), np.arange(len(wanted)), comm, cleanup)

    def fetch(self) -> None:
        """Into the buffer."""
        if self._alone:
            distributed, wanted, buffer, places = self._alone
            buffer[places] = distributed[wanted]
        else:
            self._scatter.scatter(self._whole, self._part, PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def add_back(self) -> None:
        """From the buffer, summed over the ranks."""
        if self._alone:
            distributed, wanted, buffer, places = self._alone
            distributed[wanted] += buffer[places]
        else:
            self._scatter.scatter(self._part, self._whole, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
