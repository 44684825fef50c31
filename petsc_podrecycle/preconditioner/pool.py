"""A selector for each of several interleaved sequences, and which solver has the use of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

from ..backend import csr
from ..backend.collectives import Collectives
from ..backend.layout import Layout
from ..backend.likeness import distance
from ..matrix.diagonal import diagonal_of
from ..policy.budget import LARGE, LEAST_COLUMNS, BudgetMemoryError, default_bound, solver_bytes
from ..policy.interleaving import Interleaving, Track
from .method import Built, Request, obstacle_to_kernels
from .selector import Selector


class Pool:
    """Sequences share one selector until one of them returns and so proves that they alternate.

    They go on sharing where there is no room for another.
    """

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self.current = Selector(comm)
        self._by_track: dict[Track, Selector] = {}  # the last that each waiting sequence has used
        self._track: Track | None = None
        self._sequences = Interleaving()
        self._layout = Layout()
        self.holder: Lease | None = None  # if they are shared

    def release(self) -> None:
        """Their name is gone. A solver that still holds them keeps them for its own."""
        if self.holder is None:
            self.close()
        else:
            self.holder.adopt()

    def close(self) -> None:
        for selector in (self.current, *self._waiting):
            selector.close()
        self._by_track, self._track, self._sequences = {}, None, Interleaving()

    def update(self, matrix: PETSc.Mat, request: Request, sequences: Interleaving | None) -> Built:
        """Give the matrix to the selector of its sequence, which becomes `current`. Collective.

        `sequences` are the recycled space's, if that follows the same matrices.
        """
        if (layout := Layout.of_rows(matrix)) != self._layout:
            self.close()
            self._layout = layout
        diagonal = diagonal_of(matrix, self._collectives)
        if not obstacle_to_kernels(matrix):  # GAMG's own cycle keeps nothing that would pay for its memory
            sequences = sequences or self._sequences
            track = sequences.follow(diagonal.signature, partial(distance, self._collectives))
            self._select(track, sequences.waiting, lambda: self._has_room(matrix, request))
        if not self._waiting:
            return self.current.update(matrix, request, diagonal)
        (factors,) = self._collectives.sum(sum(each.built.factor_bytes for each in self._waiting))
        budget = request.budget._replace(taken=request.budget.taken + self.waiting_bytes)
        try:
            return self.current.update(
                matrix, replace(request, budget=budget, other_factors=factors), diagonal
            )
        except BudgetMemoryError:  # what the others keep only saves time
            self.close()
            return self.current.update(matrix, request, diagonal)

    @property
    def _waiting(self) -> list[Selector]:
        return [each for each in dict.fromkeys(self._by_track.values()) if each is not self.current]

    @property
    def waiting_bytes(self) -> float:
        """What the other sequences keep on this rank."""
        return sum(each.built.own_bytes for each in self._waiting)

    def _has_room(self, matrix: PETSc.Mat, request: Request) -> bool:
        """For another selector like the current one."""
        needed, budget = self.waiting_bytes + 2 * self.current.built.own_bytes, request.budget
        if budget.option:
            return not self._collectives.sum(needed + budget.taken > budget.limit)[0]
        rows = matrix.getLocalSize()[0]
        spare = default_bound(rows, csr.own_count(matrix), 1) - solver_bytes(rows, 2 * LEAST_COLUMNS) - needed
        return matrix.getSize()[0] < LARGE or self._collectives.sum(spare)[0] >= 0

    def _select(self, track: Track, waiting: list[Track], has_room: Callable[[], bool]) -> None:
        kept, left, self._track = [self.current, *self._waiting], self._track or track, track
        if left is not track:
            self._by_track[left] = self.current
            if track.has_returned and (own := self._by_track.get(track)):  # the others must leave it
                self._by_track = {other: each for other, each in self._by_track.items() if each is not own}
                self.current = own
            elif track.has_returned and has_room():
                self.current = Selector(self._comm)
        self._by_track = {other: each for other, each in self._by_track.items() if other in waiting}
        for selector in kept:
            if selector is not self.current and selector not in self._waiting:
                selector.close()


class Lease:
    """The selectors of one PC: its own, or those of a name, which serve one PC at a time.

    A new PC takes them over from an idle one, which a client may never use again, yet not have destroyed.
    If that one does come back, it builds its own from then on. The methods are collective.
    """

    def __init__(self, comm: PETSc.Comm) -> None:
        self.pool = self._own = Pool(comm)
        self.is_busy = False  # a solve relies on them
        self.was_lost = False  # since the last `renew`
        self._offered: Pool | None = None
        self._has_rival = False

    def offer(self, shared: Pool) -> None:
        self._offered = shared

    def renew(self) -> None:
        """At a set-up."""
        shared, self._offered, self.was_lost = self._offered, None, False
        if shared is None or shared is self.pool or self._has_rival:
            return
        if (holder := shared.holder) is not None:
            if holder.is_busy:
                return
            holder.end()
            holder.was_lost = holder._has_rival = True
        self.end()
        self.pool, shared.holder = shared, self

    def adopt(self) -> None:
        self._own, self.pool.holder = self.pool, None

    def end(self) -> None:
        self._own.close()
        if self.pool.current.is_last_resort:
            self.pool.close()
        self.pool.holder, self.pool = None, self._own
