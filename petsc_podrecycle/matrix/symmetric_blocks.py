"""A symmetric matrix in nodal blocks, A = L + D + Lᵀ + G, of which Lᵀ is not stored.

L and D couple a rank's own nodes; G couples them to the other ranks' nodes, its ghosts. Those are numbered on
from the own ones.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.csr import Csr, LocalRows
from . import kernels
from .halo import Addresses, Halo, fetched, lanes
from .inspection import random_pair
from .kernels import PADDED, PANEL, Blocks, Source, zero_blocks
from .program import SOURCE, TARGET, Given, Operand, Program, Step, kernel
from .tally import Tally

SINGLE_RANGE = 1e30  # of a row's size over the typical one; single precision ends at 1e38
LINKED = 1e-7  # of a row's links to other nodes, in D^(-1/2) A D^(-1/2); a penalty row has less
GHOST = 150  # bytes for each entry of another rank: its places in the star forests, and their buffers
DEFINITE, INDEFINITE, SINGULAR = range(3)  # what the diagonal blocks can be


def typical_size(values: Array) -> float:
    """A median of the nonzero magnitudes, which neither penalties nor unit rows move."""
    sample = abs(values[:: max(1, len(values) // 1009)])
    sample = np.sort(sample[np.isfinite(sample) & (sample > 0)])
    return float(sample[len(sample) // 2] + sample[(len(sample) - 1) // 2]) / 2 if len(sample) else 1.0


class SymmetricBlocks:
    """`values` has the blocks of L, D and G in this order. The methods are collective.

    `ghost_numbers` are the ghosts' global ones, in rising order. `tally` counts this level and all below it.
    """

    def __init__(
        self,
        lower: Blocks,
        coupling: Blocks,
        ghost_numbers: Array,
        size: int,
        comm: PETSc.Comm,
        cleanup: ExitStack,
        tally: Tally,
    ) -> None:
        # L and G have two precisions. A node has D, D⁻¹ and a dozen vectors.
        blocks = (12 * size**2 + 4) * (len(lower.columns) + len(coupling.columns))
        nodes = (16 * size**2 + 100 * PADDED[size]) * lower.rows + GHOST * size * len(ghost_numbers)
        tally.keep(blocks + nodes, cleanup)
        self.tally = tally
        self.lower, self.coupling, self.ghost_numbers = lower, coupling, ghost_numbers
        self.size, self.comm, self._cleanup, self.nodes = size, comm, cleanup, lower.rows
        self.collectives = Collectives(comm.tompi4py())
        self.ghosts = Addresses.of(ghost_numbers, lower.rows, comm)
        self.first, self.reach = self.collectives.offset(self.nodes), self.nodes + len(ghost_numbers)
        ends = np.cumsum([len(lower.columns), self.nodes, len(coupling.columns)])
        self.values = zero_blocks(ends[-1], (size, size))
        of_lower, self.diagonal, of_coupling = np.split(self.values, ends[:2])
        self.main_diagonal: Array = np.einsum("iaa->ia", self.diagonal)  # a view
        for part, doubles in ((lower, of_lower), (coupling, of_coupling)):
            part.hold(doubles)
            part.hold(zero_blocks(len(doubles), (size, size), np.float32))
        self._beyond_range: Callable[[], list[float]] = lambda: [0]
        self.fingerprint = np.zeros(0)  # the image of a fixed probe, so a row that changes shows in it
        self.is_linked = np.zeros(self.nodes * size, bool)  # to another node, for each row
        self._x, self._y = self.padded_vector(), self.padded_vector()
        self.halo = self._halo_of(size, PADDED[size])  # within a padded vector
        self._unpadded_halo = self._halo_of(size, PADDED[size], size)
        self.multiply = Program(self.product_steps(SOURCE, TARGET), self.collectives)

    def _halo_of(self, width: int, stride: int, owners_stride: int | None = None) -> Halo:
        """For vectors with `width` entries a node. The padding does not travel."""
        places, step = lanes(np.arange(self.nodes, self.reach), width, stride), owners_stride or stride
        return Halo(self.nodes * step, self.ghosts.widened(width, step), places, self.comm, self._cleanup)

    @property
    def entries(self) -> int:
        """Of this rank's rows, with the zeros that fill blocks."""
        return (len(self.values) + len(self.lower.columns)) * self.size**2

    def blocks_a_row(self) -> float:
        """The mean over all ranks."""
        entries, nodes = self.collectives.sum(self.entries, self.nodes)
        return float(entries / self.size**2 / max(nodes, 1))

    @property
    def fits_single_precision(self) -> bool:
        return not self._beyond_range()[0]

    @property
    def degrees(self) -> Array:
        """The number of each node's neighbours."""
        above = np.bincount(self.lower.columns, minlength=self.nodes)
        return np.asarray(above + np.diff(self.lower.starts) + np.diff(self.coupling.starts))

    def _scales_of_links(self) -> Array:
        scales = 1 / np.sqrt(abs(self.main_diagonal).clip(np.finfo(float).tiny))
        if self.size > 1:
            scales /= np.sqrt(np.einsum("ia,iab,ib->i", scales, abs(self.diagonal), scales))[:, None]
        return scales

    def _strengths_in(self, part: Blocks, scales: Array) -> tuple[Array, Array]:
        links, strongest = np.empty(len(part.columns), np.float32), np.zeros(len(scales), np.float32)
        kernels.run(f"strengths_{self.size}", part, scales, links, strongest)
        return links, strongest

    def strengths(self) -> tuple[Array, Array]:
        """Of the link in each block of L, and of each node's strongest. They do not depend on any units."""
        return self._strengths_in(self.lower, self._scales_of_links())

    def ghost_strengths(self) -> Array:
        """Of the link in each block of G."""
        return self._strengths_in(self.coupling, self.with_ghosts(self._scales_of_links()))[0]

    def invert_diagonal(self, inverse: Array, shift: Array | None = None) -> int:
        """Of D + diag(shift), block by block. Returns what this rank's blocks are."""
        return kernels.run(f"invert_{self.size}", self.nodes, self.diagonal, shift, inverse)

    def padded_vector(self) -> Array:
        """With a row for each own node and each ghost."""
        return kernels.aligned_zeros(self.reach, PADDED[self.size])

    def update_ghosts(self, padded: Array) -> None:
        self.halo.fetch(padded, padded)

    def with_ghosts(self, rows: Array) -> Array:
        """From an array with a row for each own node."""
        return np.concatenate([rows, fetched(rows, self.ghosts, self.comm)]) if self.comm.size > 1 else rows

    def _coupling_steps(self, x: Operand, y: Operand, meanwhile: Sequence[Step] = ()) -> list[Step]:
        """y <- y + G x."""
        begin, end = self._unpadded_halo.fetch_steps(x, self._x)
        gather = [kernel(f"gather_{self.size}", self.coupling, self._x, y)] * (self.reach > self.nodes)
        return [*begin, *meanwhile, *end, *gather]

    def product_steps(self, x: Operand, y: Operand) -> list[Step]:
        """y <- A x."""
        name, given = f"multiply_{self.size}", (self.lower, self.diagonal, x)
        if PADDED[self.size] == self.size:
            return self._coupling_steps(x, y, [kernel(name, *given, x, y)])
        unpad = kernel(f"unpad_{self.size}", self.nodes, self._y, y)
        return self._coupling_steps(x, y, [kernel(name, *given, self._x, self._y), unpad])

    @functools.cached_property
    def _panels(self) -> tuple[Array, Array, Halo]:
        width = self.size * PANEL
        x, y = (kernels.aligned_zeros(rows, width) for rows in (self.reach, self.nodes))
        return x, y, self._halo_of(width, width)

    def multiply_block(self, columns: Array, images: Array) -> None:
        """Both are column-major."""
        for first in range(0, columns.shape[1], PANEL):
            source, target = columns[:, first : first + PANEL], images[:, first : first + PANEL]
            if source.shape[1] == 1:
                return self.multiply(source[:, 0], target[:, 0])
            (x, y, halo), rows = self._panels, len(columns)
            kernels.run("to_panel", rows, source.shape[1], source, source.strides[1] // 8, x)
            with halo.fetching(x, x):
                kernels.run(f"multiply_panel_{self.size}", self.lower, self.diagonal, x, y)
            if self.reach > self.nodes:
                kernels.run(f"gather_panel_{self.size}", self.coupling, x, y)
            kernels.run("from_panel", rows, target.shape[1], target, target.strides[1] // 8, y)

    def isolate(self, is_lone: Array) -> None:
        """Clear the columns of rows that have nothing beside the diagonal, and give empty rows a diagonal."""
        factors, diagonal = self.padded_vector(), self.main_diagonal.copy()
        factors[: self.nodes, : self.size] = ~is_lone.reshape(diagonal.shape)
        self.update_ghosts(factors)
        for part in (self.lower, self.coupling):
            kernels.run(f"scale_columns_{self.size}", part, factors)
        self.diagonal *= factors[: self.nodes, None, : self.size]
        is_empty = is_lone.reshape(diagonal.shape) & (diagonal == 0)
        self.main_diagonal[:] = np.where(is_empty, typical_size(diagonal.ravel()), diagonal)
        self.note_values()

    def note_values(self) -> None:
        """After a write to `values`."""
        sizes = abs(self.main_diagonal).ravel()
        for part in (self.lower, self.coupling):
            part.scale = 2.0 ** -np.frexp(typical_size(sizes))[1]
            np.multiply(part.doubles, part.scale, out=part.singles, casting="same_kind")
        probe, image = random_pair(len(sizes), self.comm.rank) / np.sqrt(sizes)
        self.multiply(probe, image)
        self._classify(sizes, probe, image)

    def _classify(self, sizes: Array, probe: Array, image: Array) -> None:
        """`sizes` are those of the diagonal entries, and `probe` is in the units of their inverse roots."""
        is_beyond = kernels.run(
            f"find_linked_{self.size}",
            self.nodes,
            self.diagonal,
            sizes,
            probe,
            image,
            LINKED,
            float(1 / SINGLE_RANGE / self.lower.scale),
            float(SINGLE_RANGE / self.lower.scale),
            self.is_linked,
        )
        self.fingerprint, self._beyond_range = image, self.collectives.later(is_beyond)


def _layout(source: Csr, size: int) -> int:
    if source.is_blocked:
        return kernels.BLOCK_ROWS
    is_whole = kernels.run("has_whole_blocks", Source(source, 0), (len(source.starts) - 1) // size, size)
    return kernels.WHOLE_BLOCKS if is_whole else kernels.SCALAR_ROWS


def entries_in_blocks(source: Csr, size: int) -> int:
    """Of a square matrix with a symmetric pattern, with the zeros that would fill its blocks."""
    if (layout := _layout(source, size)) != kernels.SCALAR_ROWS:
        return len(source.values)
    nodes = (len(source.starts) - 1) // size
    return (
        nodes + 2 * len(Blocks.covering(source, layout, (size, size), nodes, lower=True).columns)
    ) * size**2


class BlockCopy(SymmetricBlocks):
    """Of a PETSc matrix. It has the pattern of `rows`; `load` takes the values."""

    def __init__(
        self, rows: LocalRows, size: int, comm: PETSc.Comm, cleanup: ExitStack, tally: Tally
    ) -> None:
        step = 1 if rows.own.is_blocked else size
        nodes = (len(rows.own.starts) - 1) // step
        (ghosts, ghost_of_each) = np.unique(rows.ghosts // step, return_inverse=True)
        renumbered = (nodes + ghost_of_each) * step + rows.ghosts % step
        self._ghost_columns = renumbered[rows.others.columns].astype(rows.others.starts.dtype)
        others = rows.others._replace(columns=self._ghost_columns)
        self._layouts = _layout(rows.own, size), _layout(others, size)
        lower = Blocks.covering(rows.own, self._layouts[0], (size, size), nodes, lower=True)
        coupling = Blocks.covering(others, self._layouts[1], (size, size), nodes + len(ghosts))
        super().__init__(lower, coupling, ghosts, size, comm, cleanup, tally)
        pair = ((Given(SOURCE.number, start), Given(TARGET.number, start)) for start in (0, nodes * size))
        steps = [step for probe, image in pair for step in self._coupling_steps(probe, image)]
        self._couple_pair = Program(steps, self.collectives)

    def load(self, rows: LocalRows | None, diagonal: Array, probes: Array | None = None) -> Array:
        """Returns the images of two random `probes`, which are in the units of 1 / √`diagonal`.

        `rows` must have the pattern that this was made with. A rank without them only sends its probes.
        """
        sizes = abs(diagonal) if diagonal.all() else np.where(diagonal == 0, 1, abs(diagonal))
        probes = random_pair(len(sizes), self.comm.rank) / np.sqrt(sizes) if probes is None else probes
        images = np.empty_like(probes)
        if rows is not None:
            load, place = f"load_{self.size}", np.empty(self.reach, np.int32)
            self.lower.scale = self.coupling.scale = 2.0 ** -math.frexp(typical_size(rows.own.values))[1]
            others = rows.others._replace(columns=self._ghost_columns)
            kernels.run(
                load, Source(rows.own, self._layouts[0]), self.lower, self.diagonal, place, probes, images
            )
            kernels.run(load, Source(others, self._layouts[1]), self.coupling, None, place, None, None)
        self._couple_pair(probes, images)
        self._classify(sizes, probes[0], images[0])
        return images

    def _classify(self, sizes: Array, probe: Array, image: Array) -> None:
        super()._classify(sizes, probe, image)
        self.linked_extremes = self.collectives.later_extremes(sizes[self.is_linked])  # of the diagonal
