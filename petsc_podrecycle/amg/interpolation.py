"""An interpolation P of GAMG's in single precision, and the Galerkin product C = Pᵀ A P.

The coarse unknowns are taken in groups of A's block size, so that P and C have square blocks, whatever the
number of near null vectors.
"""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array, distinct
from ..backend.csr import Csr
from ..backend.owned import owned
from ..matrix import kernels
from ..matrix.halo import Addresses, Halo, fetched
from ..matrix.kernels import PADDED, Blocks, Source
from ..matrix.symmetric_blocks import SymmetricBlocks


def _rows_in_reach(interpolation: PETSc.Mat, matrix: SymmetricBlocks) -> Csr:
    """P's rows for the own nodes and then for the ghosts, with global columns."""
    starts, columns, values = interpolation.getValuesCSR()
    if matrix.comm.size == 1:
        return Csr(starts, columns, values)
    rows, comm = matrix.ghosts.widened(matrix.size), matrix.comm
    firsts, lengths = (fetched(each, rows, comm) for each in (starts, np.diff(starts)))
    ends = np.cumsum(lengths, dtype=starts.dtype)
    entries = Addresses(
        rows.owners.repeat(lengths), (firsts + lengths - ends).repeat(lengths) + np.arange(lengths.sum())
    )
    return Csr(
        np.concatenate([starts, starts[-1] + ends]),
        *(np.concatenate([each, fetched(each, entries, comm)]) for each in (columns, values)),
    )


def _renumbered(csr: Csr, size: int, own: tuple[int, int]) -> tuple[Csr, Array]:
    """With columns that count only the groups within this rank's reach, and those groups in order."""
    first, last = own[0] // size, -(-own[1] // size)
    far = np.flatnonzero((csr.columns < first * size) | (csr.columns >= last * size))
    groups = distinct(np.concatenate([np.arange(first, last), csr.columns[far] // size]))
    columns = csr.columns + csr.columns.dtype.type((np.searchsorted(groups, first) - first) * size)
    columns[far] = np.searchsorted(groups, csr.columns[far] // size) * size + csr.columns[far] % size
    return csr._replace(columns=columns), groups


class Interpolation:
    """`rhs` and `solution` are this rank's `own` entries of the coarse vectors. Collective."""

    def __init__(
        self,
        interpolation: PETSc.Mat,
        matrix: SymmetricBlocks,
        own: int,
        cleanup: ExitStack,
        upper: bool = False,
        block: int = 1,
    ) -> None:
        """With `upper`, C lacks the blocks below its diagonal. `block` is the size that it declares."""
        self._matrix, size, comm = matrix, matrix.size, matrix.comm
        self.total = interpolation.getSize()[1]
        csr, groups = _renumbered(
            _rows_in_reach(interpolation, matrix), size, interpolation.getOwnershipRangeColumn()
        )
        self._blocks = blocks = Blocks.covering(csr, size, len(groups))
        blocks.allocate(size, doubles=True, singles=True)
        place = np.empty(len(groups), np.int32)
        kernels.run(f"load_{size}", Source(csr, kernels.SCALAR_ROWS), blocks, None, place, None, None)
        blocks.drop_doubles()
        self._own_blocks = blocks.first_rows(matrix.nodes)
        self.entries = int(self._blocks.starts[matrix.nodes]) * size * size

        # The last group may be short.
        unknowns = groups[:, None].astype(np.int64) * size + np.arange(size)
        self._unknowns = np.where(unknowns < self.total, unknowns, -1).astype(PETSc.IntType)
        self._near = kernels.aligned_zeros(len(groups), PADDED[size])
        group, lane = np.nonzero(self._unknowns >= 0)
        self.rhs, self.solution = np.zeros((2, own))
        wanted = Addresses.of(self._unknowns[group, lane], own, comm)
        self._to_coarse, self._from_coarse = (
            Halo(vector, wanted, self._near.ravel(), group * PADDED[size] + lane, comm, cleanup)
            for vector in (self.rhs, self.solution)
        )
        self._scatter = kernels.bound(f"scatter_{size}", self._own_blocks)
        self._gather = kernels.bound(f"gather_{size}", self._own_blocks, 1.0, self._near)
        self._find_pattern(upper)
        self.coarse_matrix = cleanup.enter_context(owned(self._new_coarse_matrix(own, block)))

    def _find_pattern(self, upper: bool) -> None:
        matrix, blocks, count = self._matrix, self._blocks, len(self._near)
        nodes = np.arange(matrix.nodes, dtype=np.int32)
        half = Blocks.from_pairs(
            np.concatenate([matrix.lower.row_of_each, nodes, matrix.coupling.row_of_each]),
            np.concatenate([matrix.lower.columns, nodes, matrix.coupling.columns]),
            matrix.nodes,
        )
        own = self._own_blocks.row_of_each
        restriction = Blocks.from_pairs(blocks.columns[: len(own)], own, count)
        product = restriction.times(half.times(blocks, count), count)
        rows, columns = product.row_of_each.astype(np.int64), product.columns.astype(np.int64)
        pairs = distinct(np.concatenate([rows * count + columns, columns * count + rows]))
        rows, columns = np.divmod(pairs, max(count, 1))
        self._pattern = Blocks.from_pairs(rows, columns, count)
        self._kept = np.flatnonzero((rows <= columns) | (not upper))
        self._mirror = np.searchsorted(pairs, (columns * count + rows)[self._kept])
        self.products = len(blocks.columns) * len(half.columns) // max(blocks.rows, 1) * 3 * matrix.size**3

    def _new_coarse_matrix(self, own: int, block: int) -> PETSc.Mat:
        coarse = PETSc.Mat().create(self._matrix.comm)
        coarse.setSizes(((own, self.total),) * 2, block)
        coarse.setType("aij")
        first = self._matrix.comm.tompi4py().scan(own) - own
        rows, columns = np.broadcast_arrays(
            self._unknowns[self._pattern.row_of_each[self._kept]][:, :, None],
            self._unknowns[self._pattern.columns[self._kept]][:, None, :],
        )
        diagonal = np.arange(first, first + own, dtype=PETSc.IntType)  # even where a column of P is empty
        capi.preallocate_coo(coarse, np.append(rows, diagonal), np.append(columns, diagonal))
        return coarse

    def update_coarse_matrix(self) -> None:
        matrix, size, pattern = self._matrix, self._matrix.size, self._pattern
        half = kernels.aligned_zeros(len(pattern.columns) * size, PADDED[size])
        longest = int(np.diff(pattern.starts).max(initial=0))
        work = (
            np.full(pattern.rows, -1, np.int32),
            np.empty(2 * longest + 1, np.int32),
            kernels.aligned_zeros(longest * size, PADDED[size]),
        )
        kernels.run(
            f"galerkin_{size}",
            matrix.lower,
            matrix.diagonal,
            matrix.coupling,
            self._blocks,
            pattern,
            half,
            *work,
        )
        blocks = half.reshape(-1, size, PADDED[size])
        own, mirrored = (blocks.take(places, axis=0)[:, :, :size] for places in (self._kept, self._mirror))
        values = np.zeros(own.size + len(self.rhs))
        np.add(own, mirrored.swapaxes(1, 2), out=values[: own.size].reshape(own.shape))
        capi.set_values_coo(self.coarse_matrix, values)

    def restrict(self, residual: Array) -> None:
        """rhs <- Pᵀ s."""
        self._near.fill(0)
        self.rhs.fill(0)
        self._scatter(residual, self._near)
        self._to_coarse.add_back()

    def interpolate(self, correction: Array) -> None:
        """e <- P · solution."""
        self._from_coarse.fetch()
        correction.fill(0)
        self._gather(correction)
