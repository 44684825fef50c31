"""Has a part come loose, as behind a crack or within an insulating skin?

Its motion is a slow mode that nothing from earlier matrices knows, and a small residual says nothing of it.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.collectives import Collectives
from ..backend.likeness import Drift
from . import kernels
from .diagonal import Diagonal

LOOSE = 3e-3  # |aᵢⱼ| / √(aᵢᵢ aⱼⱼ), below which a link does not hold two rows together
# A cut takes about half of the diagonal at its rim, and nothing beside that. So a change that is smaller,
# or smooth from row to row, spares the count, which costs as much as five products.
CUT = math.log(1.5)


def _may_be_cut(drift: Drift, collectives: Collectives) -> bool:
    return bool(collectives.sum((abs(np.diff(drift.by_row)) >= CUT / 2).any())[0]) and drift.spread >= CUT


class Bodies:
    """Counts them on each rank, for one sequence of matrices."""

    def __init__(self) -> None:
        self._count, self._logs = math.inf, np.zeros(0, np.float32)

    def have_multiplied(self, matrix: PETSc.Mat, diagonal: Diagonal, collectives: Collectives) -> bool:
        """False for a matrix whose entries the kernels cannot read. Collective."""
        if matrix.getType() not in csr.TYPES or PETSc.ScalarType != np.float64 or not kernels.are_compiled():
            return False
        logs, scales = diagonal.logs, diagonal.scales
        if self._count < math.inf and not _may_be_cut(Drift(logs, self._logs, collectives), collectives):
            return False
        with csr.local_rows(matrix) as rows:
            block, limits = matrix.getBlockSize() if rows.own.is_blocked else 1, np.sqrt(LOOSE * scales)
            given = kernels.Source(rows.own, 0), len(scales), block, limits, np.empty(len(scales), np.int32)
            (count,) = collectives.sum(kernels.run("count_bodies", *given))
        before, self._count, self._logs = self._count, count, logs.astype(np.float32)
        return bool(count > before)
