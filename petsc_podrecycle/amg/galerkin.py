"""The coarse matrix Pᵀ A P, as T + Tᵀ with T = Pᵀ (L + D / 2 + G / 2) P summed over the ranks.

A rank forms its T on the near coarse nodes: those that it owns, or that its rows of P reach.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, distinct
from ..matrix import kernels
from ..matrix.halo import Addresses, Halo
from ..matrix.kernels import PADDED, Blocks, Pattern, zero_blocks
from ..matrix.symmetric_blocks import SymmetricBlocks, typical_size
from .prolongator import Prolongator

SHIFT = 1e-14  # of the diagonal, for columns of P that are dependent
POSTED = 90  # bytes for each entry that goes to another rank
SLOTS = 110  # bytes that `_find_slots` takes for each block of T, and 20 stay


class ProductPattern(NamedTuple):
    """That of T. `products` counts those of blocks: A's times P's, and Pᵀ's times the result."""

    blocks: Blocks
    products: float


def product_pattern(fine: SymmetricBlocks, prolongator: Prolongator, most: float) -> ProductPattern | None:
    """None if T or A P would have more than `most` entries on all ranks together. Collective."""
    blocks, count, width = prolongator.blocks, len(prolongator.numbers), prolongator.width
    own_rows = Blocks(blocks.starts[: fine.nodes + 1], blocks.columns)
    lengths, total = np.diff(own_rows.starts), fine.collectives.sum
    half = Pattern.of_product(fine.lower, fine.coupling, blocks, count, most, rows=lengths > 0)
    if total(half.count)[0] > most:  # it is never stored with values, so a block counts as an entry
        return None
    fine.tally.borrow(passing := 4 * (half.count + len(blocks.columns)))
    whole = Pattern.of_product(own_rows.transposed(count), None, half.stored(), count, most / width**2)
    if total(whole.count)[0] * width**2 > most:
        return None
    fine.tally.borrow(passing + 4 * whole.count)
    return ProductPattern(
        whole.stored(), (len(fine.values) + half.count) * float(lengths.sum()) / max(fine.nodes, 1)
    )


class Galerkin:
    """`near` has the addresses of P's columns. `share` is that of A's nodes in the last update."""

    def __init__(
        self,
        fine: SymmetricBlocks,
        prolongator: Prolongator,
        pattern: ProductPattern,
        near: Addresses,
        cleanup: ExitStack,
    ) -> None:
        self._fine, self._blocks, self._width = fine, prolongator.blocks, prolongator.width
        (self._pattern, self.products), self.share = pattern, 1.0
        self._is_own = near.owners == fine.comm.rank
        blocks, width = len(self._pattern.columns), self._width
        fine.tally.keep(20 * blocks, cleanup)
        with ExitStack() as passing:
            fine.tally.keep(SLOTS * blocks, passing)
            self._find_slots(prolongator, near, cleanup)
        fine.tally.borrow(8 * width * (PADDED[width] * blocks + width * self._outgoing))  # in each update

    def _find_slots(self, prolongator: Prolongator, near: Addresses, cleanup: ExitStack) -> None:
        """Make `coarse`, and find for each block of T and its transpose a slot there or in the messages."""
        comm, (_, numbers, own, total, *_), area = self._fine.comm, prolongator, self._width**2
        rows = np.column_stack([self._pattern.row_of_each, self._pattern.columns]).ravel()
        columns = rows.reshape(-1, 2)[:, ::-1].ravel()
        is_stored = (rows >= columns) | (near.owners[rows] != near.owners[columns])
        pairs, pair_of_each = np.unique(
            rows[is_stored].astype(np.int64) * len(numbers) + columns[is_stored], return_inverse=True
        )
        rows, columns = np.divmod(pairs, max(len(numbers), 1))
        is_far = ~self._is_own[rows]
        first, far_rows, sent = self._fine.collectives.offset(own), rows[is_far], numbers[columns[is_far]]
        keys = (
            near.offsets[rows[~is_far]] * total + numbers[columns[~is_far]]
        )  # of a row here and a global column
        with ExitStack() as once:
            wanted = Addresses(near.owners[far_rows], near.offsets[far_rows])
            post, received = Halo(own, wanted, np.arange(len(sent)), comm, once), keys[:0]
            if comm.size > 1:
                of_rows, of_columns = post.collect(sent)
                received = of_rows * total + of_columns
            stored = distinct(np.concatenate([keys, received, np.arange(own) * (total + 1) + first]))
            slot_of_key = self._make_coarse(*np.divmod(stored, max(total, 1)), first, own, cleanup)
            if comm.size > 1:
                post.answer(slot_of_key[np.searchsorted(stored, received)], sent)
        slots = np.empty(len(pairs), np.int32)
        slots[~is_far], slots[is_far] = slot_of_key[np.searchsorted(stored, keys)], np.arange(len(sent))
        self._own_slots, self._far_slots = np.full((2, len(is_stored)), -1, np.int32)
        self._own_slots[is_stored], self._far_slots[is_stored] = (
            np.where(each, slots, -1)[pair_of_each] for each in (~is_far, is_far)
        )
        self._fine.tally.keep(POSTED * area * max(len(sent), len(received)), cleanup)
        self._outgoing, wanted = len(sent), wanted._replace(offsets=sent).widened(area)
        self._post = Halo(self.coarse.values.size, wanted, np.arange(len(sent) * area), comm, cleanup)

    def _make_coarse(self, rows: Array, columns: Array, first: int, own: int, cleanup: ExitStack) -> Array:
        """From own rows and global columns, in order. Returns the slot of each in the values."""
        is_ghost = (columns < first) | (columns >= first + own)
        is_lower, ghosts = ~is_ghost & (columns < first + rows), distinct(columns[is_ghost])
        lower = Blocks.from_pairs(rows[is_lower], columns[is_lower] - first, own)
        coupling = Blocks.from_pairs(rows[is_ghost], own + np.searchsorted(ghosts, columns[is_ghost]), own)
        comm, tally = self._fine.comm, self._fine.tally
        self.coarse = SymmetricBlocks(lower, coupling, ghosts, self._width, comm, cleanup, tally)
        slots = len(lower.columns) + rows
        slots[is_lower] = np.arange(len(lower.columns))
        slots[is_ghost] = len(lower.columns) + own + np.arange(len(coupling.columns))
        return slots

    def update(self, marks: Array | None) -> None:
        """The blocks between two of the near nodes with `marks`, alike on all ranks. None is all."""
        fine, coarse, width, pattern = self._fine, self.coarse, self._width, self._pattern
        is_wanted = np.ones(pattern.rows, bool) if marks is None else marks
        values, row = (
            kernels.aligned_zeros(rows, PADDED[width])
            for rows in (len(pattern.columns) * width, pattern.rows * fine.size)
        )
        given = fine.lower, fine.diagonal, fine.coupling, self._blocks, pattern, is_wanted
        mark, hits = np.full((2, pattern.rows + 1), -1, np.int32)
        visited = kernels.run(f"galerkin_{fine.size}_{width}", *given, values, mark, hits, row)
        counts, is_own = fine.collectives.later(visited, fine.nodes), is_wanted[self._is_own]
        if marks is None:
            coarse.values.fill(0)
        else:
            self._clear(is_own)
        outgoing = zero_blocks(self._outgoing, (width, width))
        for slots, target in ((self._own_slots, coarse.values), (self._far_slots, outgoing)):
            if len(target):
                kernels.run(f"fold_{width}", pattern, is_wanted, values, slots, target)
        self._post.add_back(coarse.values, outgoing)
        self.share = counts()[0] / max(counts()[1], 1)
        # An aggregate with fewer unknowns than modes has empty columns.
        diagonal = coarse.main_diagonal
        diagonal[is_own] = np.where(diagonal == 0, typical_size(diagonal.ravel()), diagonal * (1 + SHIFT))[
            is_own
        ]

    def _clear(self, is_wanted: Array) -> None:
        coarse = self.coarse
        marks = coarse.padded_vector()
        marks[: coarse.nodes, 0] = is_wanted
        coarse.update_ghosts(marks)
        coarse.diagonal[is_wanted] = 0
        for part in (coarse.lower, coarse.coupling):
            part.doubles[is_wanted[part.row_of_each] & (marks[part.columns, 0] > 0)] = 0
