"""A hierarchy for each of several interleaved sequences."""

from __future__ import annotations

from functools import partial

from petsc4py import PETSc

from ..backend import capi
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.signature import distance, signature_of
from ..policy.interleaving import Interleaving
from .hierarchy import Hierarchy


class Hierarchies:
    """Sequences share one hierarchy until one of them returns and so proves that they alternate."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self.current = Hierarchy(comm)
        self._all = [self.current]
        self._sequences: Interleaving[Hierarchy] = Interleaving()
        self._layout: object = None

    def close(self) -> None:
        for hierarchy in self._all:
            hierarchy.close()
        self._all, self._sequences = [self.current], Interleaving()

    def select(self, matrix: PETSc.Mat) -> None:
        """Make `current` the hierarchy of this matrix's sequence. Collective."""
        if not capi.is_tracked(matrix):
            return
        if (layout := matrix.getOwnershipRanges().tolist()) != self._layout:
            self.close()
            self._layout = layout
        sequences = self._sequences
        with owned(matrix.getDiagonal()) as diagonal:
            left = sequences.follow(
                signature_of(diagonal.array_r), partial(distance, collectives=self._collectives)
            )
        if left is not None and (running := sequences.running) is not None:
            left.state = self.current
            if running.has_returned:
                for track in sequences.waiting:
                    if track.state is running.state:
                        track.state = None
                if running.state is None:
                    self._all.append(Hierarchy(self._comm))
                self.current = running.state or self._all[-1]
        in_use = [self.current, *(track.state for track in sequences.waiting)]
        for hierarchy in [each for each in self._all if each not in in_use]:
            self._all.remove(hierarchy)
            hierarchy.close()
