"""Which ranks hold a coarse level. Neighbours merge, so that aggregates can go on across their borders."""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..matrix.halo import Addresses
from ..matrix.nodes import scrambled
from ..matrix.symmetric_blocks import SymmetricBlocks

# Ranks merge while their part of a level stays below a share of a part of the finest level, and below what
# takes as long as a few messages. `benchmarks.virtual_ranks` shows what these give on 10,000 ranks.
SHARE_OF_FINEST, MOST_ENTRIES = 1 / 4, 2e5
LEAST_NODES = (
    60  # that may always merge; in a smaller part aggregates are cut short, and the next level fills
)
FILL = 1.5  # blocks in a row of a coarse level, over those of the level above


def most_blocks(finest_entries: float, width: int, blocks_a_row: float) -> float:
    """Of a merged part of a coarse level. `finest_entries` is the mean over the ranks."""
    return max(min(SHARE_OF_FINEST * finest_entries, MOST_ENTRIES) / width**2, LEAST_NODES * blocks_a_row)


def leaders_of(pairs: Array, links: Array, sizes: Array, loads: Array, most: float) -> Array:
    """For each rank, the one that takes its nodes. Column k of `pairs` has two ranks with `links[k]` blocks.

    In each round, two groups join if each is the other's best neighbour and their `sizes` add up to at most
    `most`. That is a matching of heavy edges. The member with the least of the `loads` leads a group.
    """
    ranks = len(sizes)
    groups, pairs = np.arange(ranks), pairs.astype(np.int64)
    while True:
        totals = np.bincount(groups, sizes, ranks)
        is_open = (pairs[0] != pairs[1]) & (totals[pairs].sum(axis=0) <= most) & totals[pairs].all(axis=0)
        if not is_open.any():
            break
        keys, key_of_each = np.unique(np.sort(pairs[:, is_open], axis=0).T @ [ranks, 1], return_inverse=True)
        pairs, links = np.array(np.divmod(keys, ranks)), np.bincount(key_of_each, links[is_open])
        # Small groups with a large common border come first, which keeps the groups compact and alike.
        places = np.argsort(np.lexsort((scrambled(keys), -links / totals[pairs].prod(axis=0))))
        best = np.full(ranks, len(keys))
        np.minimum.at(best, pairs.ravel(), np.tile(places, 2))
        first, second = pairs[:, (best[pairs] == places).all(axis=0)]
        joined = np.arange(ranks)
        joined[second] = first
        groups, pairs = joined[groups], joined[pairs]
    by_load = np.lexsort((loads, groups))
    return np.asarray(by_load[np.searchsorted(groups[by_load], groups)])


class Merging:
    """Of the `own` coarse nodes that each rank has made from its part of `fine`. Collective.

    `load` is what this rank holds of the levels so far, and `finest_entries` the mean part of the first.
    """

    def __init__(
        self, fine: SymmetricBlocks, own: int, width: int, load: float, finest_entries: float
    ) -> None:
        collectives, blocks = fine.collectives, fine.entries / fine.size**2
        size = FILL * own * blocks / max(fine.nodes, 1)
        total, nodes = collectives.sum(size, own)
        most, self._rank = most_blocks(finest_entries, width, total / nodes), fine.comm.rank
        self._starts, self._leaders = collectives.ranges(own), np.arange(fine.comm.size)
        if collectives.sum(0 < size <= most / 2)[0]:
            self._leaders = _agreed_leaders(fine, size, load, most, collectives)
        self._members, counts = np.flatnonzero(self._leaders == self._rank), np.diff(self._starts)
        self.own = int(counts[self._members].sum())
        self.moves_nodes = bool((self._leaders != np.arange(fine.comm.size)).any())

    def renumbered(self, numbers: Array) -> Array:
        """The nodes of each leader follow each other."""
        order, counts = np.argsort(self._leaders, kind="stable"), np.diff(self._starts)
        shifts = np.empty_like(counts)
        shifts[order] = np.cumsum(counts[order]) - self._starts[1:][order]
        return np.asarray(numbers + shifts[np.searchsorted(self._starts, numbers, side="right") - 1])

    @property
    def origins(self) -> Addresses:
        """Of the nodes that this rank gets."""
        counts = np.diff(self._starts)[self._members]
        offsets = np.arange(self.own) - (np.cumsum(counts) - counts).repeat(counts)
        return Addresses(self._members.repeat(counts), offsets)


def _agreed_leaders(
    fine: SymmetricBlocks, size: float, load: float, most: float, collectives: Collectives
) -> Array:
    """Rank 0 sees a few numbers for each two ranks that touch."""
    owners = fine.ghosts.owners[fine.coupling.columns - fine.nodes]
    neighbours, links = np.unique(owners[owners > fine.comm.rank], return_counts=True)
    gathered = collectives.gather((neighbours, links, size, load))

    def choose() -> list[Array]:
        others, links, sizes, loads = zip(*gathered)
        pairs = np.stack([np.arange(len(others)).repeat(list(map(len, others))), np.concatenate(others)])
        return [leaders_of(pairs, np.concatenate(links), np.array(sizes), np.array(loads), most)]

    return collectives.arrays_from_root(choose)[0]
