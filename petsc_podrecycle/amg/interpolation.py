"""Restriction and interpolation by a prolongator P, and the coarse matrix Pᵀ A P."""

from __future__ import annotations

import math
from contextlib import ExitStack

import numpy as np

from ..backend.arrays import Array, distinct
from ..matrix import kernels
from ..matrix.halo import Addresses, Halo, fetched, lanes
from ..matrix.kernels import PADDED, Blocks, zero_blocks
from ..matrix.program import Program, Step, kernel
from ..matrix.symmetric_blocks import GHOST, SymmetricBlocks
from .galerkin import Galerkin, product_pattern
from .prolongator import Prolongator

FETCHED = 80  # bytes that an entry of a ghost's row takes on its way here


def _in_reach(given: Prolongator, matrix: SymmetricBlocks, owned: Array) -> Prolongator:
    """With the ghosts' rows behind the own ones, and a column for each coarse node that is `owned`."""
    if matrix.comm.size == 1:
        return given
    own, comm, ghosts = given.blocks, matrix.comm, matrix.ghosts
    starts, count = own.starts[: matrix.nodes + 1], own.starts[matrix.nodes]
    firsts, lengths = (fetched(each, ghosts, comm) for each in (starts, np.diff(starts)))
    ends, area = np.cumsum(lengths), matrix.size * given.width
    matrix.tally.borrow((8 * area + 24) * int(count) + FETCHED * area * int(lengths.sum()))
    entries = Addresses(
        ghosts.owners.repeat(lengths), (firsts + lengths - ends).repeat(lengths) + np.arange(lengths.sum())
    )
    far = fetched(given.numbers[own.columns], entries, comm)
    numbers = distinct(np.concatenate([given.numbers, far, owned]))
    renumbered = np.searchsorted(numbers, given.numbers).astype(np.int32)[own.columns[:count]]
    blocks = Blocks(
        np.append(starts, count + ends), np.append(renumbered, np.searchsorted(numbers, far).astype(np.int32))
    )
    blocks.hold(zero_blocks(len(blocks.columns), (matrix.size, given.width), np.float32))
    np.concatenate([own.singles[:count], fetched(own.singles, entries, comm)], out=blocks.singles)
    return given._replace(blocks=blocks, numbers=numbers)


class Interpolation:
    """`rhs` and `solution` are this rank's entries of the coarse vectors. Collective.

    A new P stays unsmoothed if the coarse matrix would else have more than `most` entries.
    """

    def __init__(
        self, given: Prolongator, matrix: SymmetricBlocks, cleanup: ExitStack, most: float = math.inf
    ) -> None:
        first, comm, width = matrix.collectives.offset(given.own), matrix.comm, given.width
        owned, smoothed = np.arange(first, first + given.own), given._replace(tentative=None)
        self.prolongator = _in_reach(smoothed, matrix, owned)
        pattern = product_pattern(matrix, self.prolongator, math.inf if given.tentative is None else most)
        if pattern is None and given.tentative is not None:
            self.prolongator = _in_reach(smoothed._replace(blocks=given.tentative), matrix, owned)
            pattern = product_pattern(matrix, self.prolongator, math.inf)
        assert pattern is not None
        stored, near = len(self.prolongator.blocks.columns), len(self.prolongator.numbers)
        ghosts = GHOST * width * (near - given.own)
        matrix.tally.keep(
            (4 * matrix.size * width + 4) * stored + 32 * PADDED[width] * near + ghosts, cleanup
        )
        self._matrix, (blocks, numbers, own, *_) = matrix, self.prolongator
        self.total, self.entries = given.total * width, int(blocks.starts[matrix.nodes]) * matrix.size * width
        start = int(np.searchsorted(numbers, first))
        self._own, addresses = slice(start, start + own), Addresses.of(numbers, own, comm)
        far = np.flatnonzero(addresses.owners != comm.rank)
        wanted = Addresses(addresses.owners[far], addresses.offsets[far]).widened(width)
        self._halo = Halo(own * width, wanted, lanes(far, width, PADDED[width]), comm, cleanup)
        self._restricted, self._near = (kernels.aligned_zeros(len(numbers), PADDED[width]) for _ in range(2))
        self._rhs, self._solution = np.zeros((2, own, width))
        self.rhs, self.solution = self._rhs.reshape(-1), self._solution.reshape(-1)
        begin, end = self._halo.fetch_steps(self.rhs, self._restricted)
        back = kernel(f"pad_{width}", own, self.rhs, self._restricted[self._own])
        self._share_hits = Program([*self._summing_steps(), *begin, back, *end], matrix.collectives)
        self.galerkin = Galerkin(matrix, self.prolongator, pattern, addresses, cleanup)

    def _kernel(self, name: str, near: Array, fine: Array) -> Step:
        matrix, (blocks, *_) = self._matrix, self.prolongator
        return kernel(f"{name}_{matrix.size}_{self.prolongator.width}", blocks, matrix.reach, near, fine)

    def _summing_steps(self) -> list[Step]:
        """Of all ranks' restricted vectors, into `rhs`."""
        near, (own, width) = self._restricted, self._rhs.shape
        unpad = kernel(f"unpad_{width}", own, near[self._own], self.rhs)
        return [unpad, *self._halo.add_back_steps(self.rhs, near)]

    def restriction_steps(self, residual: Array) -> list[Step]:
        """rhs <- Pᵀ s. The s of a node is its owner's entry plus those that it has as a ghost."""
        near = self._restricted
        return [
            kernel("clear", near.size, near),
            self._kernel("restrict", near, residual),
            *self._summing_steps(),
        ]

    def interpolation_steps(self, correction: Array) -> list[Step]:
        """e <- P · solution, on the ghosts too."""
        near, (own, width) = self._near, self._rhs.shape
        begin, end = self._halo.fetch_steps(self.solution, near)
        pad = kernel(f"pad_{width}", own, self.solution, near[self._own])
        return [*begin, pad, *end, self._kernel("interpolate", near, correction)]

    def update(self, has_changed: Array | None) -> Array | None:
        """Of the coarse matrix. It takes and returns marks on the nodes that have changed; None is all."""
        if has_changed is None:
            self.galerkin.update(None)
            return None
        # A change on some nodes reaches only the coarse nodes that P links to them, in rows and in columns.
        blocks, hits = self.prolongator.blocks, self._restricted
        hits.fill(0)
        is_changed = has_changed.repeat(np.diff(blocks.starts[: len(has_changed) + 1]))
        hits[blocks.columns[: len(is_changed)][is_changed], 0] = 1
        self._share_hits()
        self.galerkin.update(hits[:, 0] > 0)
        return self._rhs[:, 0] > 0
