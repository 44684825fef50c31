"""A symmetric matrix in nodal blocks, A = L + D + Lᵀ + G, of which Lᵀ is not stored.

L and D couple a rank's own nodes; G couples them to the other ranks' nodes, its ghosts.
"""

from __future__ import annotations

import functools
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.csr import Csr, LocalRows
from . import kernels
from .halo import Addresses, Halo
from .inspection import random_pair
from .kernels import PADDED, PANEL, Blocks, Source

SINGLE_RANGE = 1e30  # of a row's size over the typical one; single precision ends at 1e38
LINKED = 1e-7  # of a row's links to other nodes, in D^(-1/2) A D^(-1/2); a penalty row has less


def _layout(csr: Csr, size: int) -> int:
    if csr.is_blocked:
        return kernels.BLOCK_ROWS
    entries = len(csr.columns)
    blocks = Blocks.covering(csr, size, int(csr.columns.max(initial=0)) // size + 1)
    return kernels.WHOLE_BLOCKS if len(blocks.columns) * size * size == entries else kernels.SCALAR_ROWS


def typical_size(values: Array) -> float:
    """A median of the nonzero magnitudes, which neither penalties nor unit rows move."""
    sample = abs(values[:: max(1, len(values) // 1009)])
    sample = sample[np.isfinite(sample) & (sample > 0)]
    return float(np.median(sample)) if len(sample) else 1.0


class SymmetricBlocks:
    """Has the pattern of `rows`; `load` takes the values. The methods are collective."""

    def __init__(self, rows: LocalRows, size: int, comm: PETSc.Comm, cleanup: ExitStack) -> None:
        self.size, self.comm, self._cleanup = size, comm, cleanup
        is_blocked = rows.own.is_blocked
        self.nodes = nodes = (len(rows.own.starts) - 1) // (1 if is_blocked else size)
        ghosts = rows.ghosts if is_blocked else rows.ghosts // size
        distinct_ghosts, ghost_of_each = np.unique(ghosts, return_inverse=True)
        self.ghosts, self._collectives = (
            Addresses.of(distinct_ghosts, nodes, comm),
            Collectives(comm.tompi4py()),
        )
        # Ghost nodes are numbered on from the own ones.
        renumbered = (
            nodes + ghost_of_each if is_blocked else (nodes + ghost_of_each) * size + rows.ghosts % size
        )
        self._ghost_columns = renumbered[rows.others.columns].astype(rows.others.starts.dtype)
        others = rows.others._replace(columns=self._ghost_columns)
        self._layouts = _layout(rows.own, size), _layout(others, size)
        self.lower = Blocks.covering(rows.own, size, nodes, lower=True)
        self.coupling = Blocks.covering(others, size, self._reach)
        self.lower.allocate(size, doubles=True, singles=True)
        self.coupling.allocate(size, doubles=True, singles=False)
        self.diagonal = np.zeros((nodes, size, size))
        self.fits_single_precision = True
        self.is_linked = np.zeros(nodes * size, bool)  # to another node, for each row
        self._x, self._halo = self.padded_vector()
        self._y = np.zeros_like(self._x)
        self._multiply = kernels.bound(f"multiply_{size}", self.lower, self.diagonal)
        self._unpad = kernels.bound(f"unpad_{size}", nodes, self._y)

    @property
    def _reach(self) -> int:
        return self.nodes + len(self.ghosts.owners)

    @property
    def entries(self) -> int:
        """Of this rank's rows, with the zeros that fill blocks."""
        return (2 * len(self.lower.columns) + self.nodes + len(self.coupling.columns)) * self.size**2

    @property
    def main_diagonal(self) -> Array:
        return np.einsum("iaa->ia", self.diagonal)

    def strongest_links(self) -> Array:
        """For each node, the greatest |Aᵢⱼ| / √(|Aᵢᵢ| |Aⱼⱼ|) within the rank, where |·| sums a block."""
        rows, columns, own = self.lower.row_of_each, self.lower.columns, abs(self.diagonal).sum(axis=(1, 2))
        links = (
            abs(self.lower.singles).sum(axis=(1, 2)) / self.lower.scale / np.sqrt(own[rows] * own[columns])
        )
        strongest = np.zeros(self.nodes)
        for ends in (rows, columns):
            np.maximum.at(strongest, ends, links)
        return strongest

    def padded_vector(self, width: int | None = None, cleanup: ExitStack | None = None) -> tuple[Array, Halo]:
        """A row for each own node and each ghost, and what brings the ghosts' rows up to date."""
        rows = kernels.aligned_zeros(self._reach, width or PADDED[self.size])
        return rows, Halo.of_ghosts(rows, self.ghosts, self.comm, cleanup or self._cleanup)

    @functools.cached_property
    def _pair(self) -> Array:
        return random_pair(self.nodes * self.size, self.comm.rank)

    def load(self, rows: LocalRows, diagonal: Array, probes: Array | None = None) -> Array:
        """Returns the images of two random `probes`, which are in the units of 1 / √`diagonal`.

        `rows` must have the pattern that this was made with.
        """
        load, place = f"load_{self.size}", np.empty(self._reach, np.int32)
        sizes = np.where(diagonal == 0, 1, abs(diagonal))
        roots = np.sqrt(sizes)
        probes = self._pair / roots if probes is None else probes
        images = np.empty_like(probes)
        self.lower.scale = scale = 2.0 ** -np.frexp(typical_size(rows.own.values))[1]
        own, others = map(
            Source, (rows.own, rows.others._replace(columns=self._ghost_columns)), self._layouts
        )
        kernels.run(load, own, self.lower, self.diagonal, place, probes, images)
        kernels.run(load, others, self.coupling, None, place, None, None)
        for probe, image in zip(probes, images) if self.comm.size > 1 else ():
            self._x[: self.nodes, : self.size] = probe.reshape(-1, self.size)
            self._y.fill(0)
            self.add_coupling(1.0, self._x, self._halo, self._y)
            image += self._y[: self.nodes, : self.size].ravel()

        within_nodes = np.einsum("iab,ib->ia", self.diagonal, probes[0].reshape(-1, self.size)).ravel()
        self.is_linked = abs(images[0] - within_nodes) > LINKED * roots
        is_beyond = (sizes > SINGLE_RANGE / scale) | (sizes < 1 / SINGLE_RANGE / scale)
        self.fits_single_precision = not self._collectives.sum((self.is_linked & is_beyond).any())[0]
        return images

    def add_coupling(self, factor: float, x: Array, halo: Halo, y: Array) -> None:
        """y <- y + factor · G x, on padded vectors."""
        if self.comm.size > 1:
            halo.fetch()
            kernels.run(f"gather_{self.size}", self.coupling, factor, x, y)

    def multiply(self, x: Array, y: Array) -> None:
        self._multiply(x, self._x, self._y)
        self.add_coupling(1.0, self._x, self._halo, self._y)
        self._unpad(y)

    @functools.cached_property
    def _panels(self) -> tuple[Array, Halo, Array]:
        return *self.padded_vector(self.size * PANEL), kernels.aligned_zeros(self.nodes, self.size * PANEL)

    def multiply_block(self, columns: Array, images: Array) -> None:
        """Both are column-major."""
        for first in range(0, columns.shape[1], PANEL):
            (x, halo, y), rows = self._panels, len(columns)
            source, target = columns[:, first : first + PANEL], images[:, first : first + PANEL]
            kernels.run("to_panel", rows, source.shape[1], source, source.strides[1] // 8, x)
            halo.fetch()
            kernels.run(f"multiply_panel_{self.size}", self.lower, self.diagonal, self.coupling, x, y)
            kernels.run("from_panel", rows, target.shape[1], target, target.strides[1] // 8, y)
