"""The steps from a level to the next: p-coarsening where the elements are quadratic, then aggregation."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..matrix.dense_rows import without_dense_rows
from ..matrix.halo import fetched
from ..matrix.kernels import PADDED
from ..matrix.modes import lending, orthonormal
from ..matrix.symmetric_blocks import SymmetricBlocks
from .aggregation import smoothed_aggregation
from .cycle import Coarsening
from .gamg import Aggregates, GamgOptions
from .merging import Merging
from .p_coarsening import from_vertices
from .prolongator import Prolongator
from .threshold import threshold_for_gamg

COARSEST_ROWS = 2000, 12000  # least and most that are solved exactly
MOST_LEVELS = 12  # after which a level counts as the coarsest, however slowly the aggregates shrink it


def coarsest_rows(rows: float, ranks: int) -> int:
    """All ranks wait for those that solve the coarsest level, so it shrinks as they grow in number."""
    least, most = COARSEST_ROWS
    return int(np.clip(rows // (3 * ranks**2), np.clip(3 * least // ranks, least // 4, least), most))


def _on_every(stride: int, prolongator: Prolongator, collectives: Collectives) -> Prolongator:
    """With the coarse nodes of `stride` ranks in a row on the first of them."""
    ranges, rank = collectives.ranges(prolongator.own), collectives.comm.rank
    own = ranges[min(rank + stride, collectives.comm.size)] - ranges[rank]
    return prolongator._replace(own=int(own) * (rank % stride == 0))


class BlockCoarsening:
    """Our own. `modes` is the finest level's near null space. `stride` is that of the coarsest's ranks."""

    def __init__(self, modes: Array, has_rotations: bool, choices: Aggregates, stride: int) -> None:
        self._modes = modes
        self._may_be_quadratic = has_rotations
        self._choices = choices
        self._stride = stride
        self._rows, self._aggregated = choices.coarsest_rows, 0
        self._finest_entries = self._load = 0.0  # the mean over the ranks; this rank's on all levels so far

    def __call__(self, matrix: SymmetricBlocks) -> Prolongator | None:
        collectives, ranks = matrix.collectives, matrix.comm.size
        found = from_vertices(matrix, self._modes) if self._may_be_quadratic else None
        self._may_be_quadratic, limit = False, self._rows or COARSEST_ROWS[0]
        if found is None:
            limit = self._rows = self._rows or coarsest_rows(
                collectives.sum(matrix.nodes * matrix.size)[0], ranks
            )
            given = self._choices.thresholds
            threshold = given[min(self._aggregated, len(given) - 1)] if given else None
            found = smoothed_aggregation(matrix, self._modes, threshold, is_mesh=not self._aggregated)
            self._aggregated += 1
        prolongator, self._modes = found
        total, width = prolongator.total, prolongator.width
        if not total:
            return None
        if total * width <= limit or total == 1 or self._aggregated == MOST_LEVELS:
            return _on_every(self._stride, prolongator._replace(is_last=True), collectives)
        return prolongator if ranks == 1 else self._merged(prolongator, matrix)

    def _merged(self, prolongator: Prolongator, matrix: SymmetricBlocks) -> Prolongator:
        width, self._load = prolongator.width, self._load + matrix.entries
        if not self._finest_entries:
            self._finest_entries = matrix.collectives.sum(matrix.entries)[0] / matrix.comm.size
        merging = Merging(matrix, prolongator.own, width, self._load, self._finest_entries)
        if not merging.moves_nodes:
            return prolongator
        self._modes = fetched(self._modes, merging.origins.widened(width), matrix.comm)
        return prolongator.renumbered(merging.renumbered(prolongator.numbers), merging.own)


def obstacle_to_blocks(
    fine: SymmetricBlocks, nodal_size: int, modes: int, options: GamgOptions
) -> str | None:
    """Why GAMG must coarsen, if it must. Collective."""
    if foreign := options.beyond_blocks:
        return f"-{foreign[0]} is set"
    if fine.size != nodal_size:
        return f"the kernels have no blocks for these nodes of {nodal_size} unknowns"
    if modes > max(PADDED):
        return f"the near null space has more than {max(PADDED)} vectors"
    within, between = fine.collectives.sum(2 * len(fine.lower.columns), len(fine.coupling.columns))
    return "most links lie between two ranks" if between > 2 * within else None


def replayed(prolongators: Iterable[Prolongator]) -> Coarsening:
    remaining = list(prolongators)
    return lambda matrix: remaining.pop(0) if remaining else None


def by_gamg(
    matrix: PETSc.Mat,
    fine: SymmetricBlocks,
    size: int,
    modes: Array | None,
    options: GamgOptions,
    pc: PETSc.PC,
    stride: int,
    most_rows: int | None,
) -> list[Prolongator]:
    """For nodes of `size` unknowns. `modes` replace the matrix's own.

    `most_rows` bounds the coarsest level. Collective.
    """
    collectives, result = fine.collectives, list[Prolongator]()
    with ExitStack() as cleanup:
        source = cleanup.enter_context(csr.as_aij(matrix))
        if size != source.getBlockSize():  # GAMG knows the nodes by the block size
            first, last = (row // size for row in source.getOwnershipRange())
            numbers = np.arange(first, last, dtype=PETSc.IntType)
            collectives.roll_call()
            nodes = cleanup.enter_context(owned(PETSc.IS().createBlock(size, numbers, source.getComm())))
            source = cleanup.enter_context(owned(source.createSubMatrix(nodes, nodes)))
            source.setOption(PETSc.Mat.Option.SPD, True)
        source, _ = cleanup.enter_context(without_dense_rows(source, collectives))
        cleanup.enter_context(lending(None if modes is None else orthonormal(modes, collectives), source))
        rows = most_rows or coarsest_rows(matrix.getSize()[0], fine.comm.size)
        found = options.interpolations(pc, source, rows, threshold_for_gamg(fine, collectives))
        for each in [cleanup.enter_context(owned(each)) for each in found]:
            result.append(Prolongator.of_mat(each, result[-1].width if result else fine.size))
    return result[:-1] + [_on_every(stride, last._replace(is_last=True), collectives) for last in result[-1:]]
