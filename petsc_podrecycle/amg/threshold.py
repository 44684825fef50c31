"""The threshold, below which a link between two nodes does not join them in an aggregate."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array, any_of_node
from ..backend.collectives import Collectives
from ..backend.vectors import diagonal_entries, image_under
from ..matrix.symmetric_blocks import SymmetricBlocks, typical_size

# A link below a share of a typical node's strongest is weak. GAMG's larger aggregates need more.
WEAK, WEAK_FOR_GAMG, MOST_THRESHOLD = 1 / 5, 1 / 3, 0.08
# Beyond so many blocks a row P needs stronger links. On 1,000 of `benchmarks.virtual_ranks` that spares the
# densest level a quarter of its blocks.
SPARSE, MOST_STRICTER = 35, 3
UNIFORM = 24  # ratio of diagonal entries in one material: 8 from a corner to the interior, 3 from flat cells
SCALAR_LOSS = 0.01  # share of the rows that a scalar field can spare, since smoothing P all but restores them


class Threshold(NamedTuple):
    """`is_doubtful` if GAMG may leave rows out of all aggregates at this value."""

    value: float
    is_doubtful: bool


def usual_threshold(strongest: Array, collectives: Collectives, share: float = WEAK) -> float:
    """Aggregates should not span weak links, as across a thin part, a contact or a change of material."""
    count = np.count_nonzero(strongest)
    total, count = collectives.sum(typical_size(strongest) * count, count)
    return float(round(min(MOST_THRESHOLD, share * total / max(count, 1)), 3))


def threshold_to_spread(threshold: float, blocks_a_row: float) -> float:
    """For the links of a coarse level along which P is smoothed. The next level fills in with its reach."""
    return threshold * float(np.clip(blocks_a_row / SPARSE, 1, MOST_STRICTER))


def threshold_for_gamg(matrix: SymmetricBlocks, collectives: Collectives) -> Threshold:
    _, strongest = matrix.strengths()
    value = usual_threshold(strongest, collectives, WEAK_FOR_GAMG)
    is_linked = any_of_node(matrix.is_linked, matrix.size)
    (unsure,) = collectives.sum(np.count_nonzero(is_linked & (strongest < 1.1 * value)))
    return Threshold(value, unsure > 0 or PETSc.Sys.getVersion() < (3, 21))


def safe_threshold(matrix: PETSc.Mat, threshold: Threshold, left_out: Callable[[float], Array]) -> float:
    """The wanted one, or less if GAMG would then leave rows out of all aggregates. Collective.

    It leaves out a node without a strong link and, before PETSc 3.21, a whole small inclusion. The coarse
    problem holds such nodes fixed, which can multiply the iterations by fifty.
    """
    collectives, wanted = Collectives(matrix.getComm().tompi4py()), threshold.value
    if not threshold.is_doubtful:
        return wanted
    diagonal = diagonal_entries(matrix)
    # Not held by a Dirichlet row, a penalty or a mass.
    is_free = abs(image_under(matrix, np.ones(len(diagonal)))) < diagonal / 2
    least, most = collectives.extremes(diagonal[is_free])
    if not most > UNIFORM * least:
        return wanted
    spare = SCALAR_LOSS * matrix.getSize()[0] * (matrix.getBlockSize() == 1)
    for value in (wanted, wanted / 4):
        if collectives.sum(np.count_nonzero(left_out(value) & is_free))[0] <= spare:
            return value
    return 0.0
