"""A matrix's diagonal, and a scale for each row that follows the row's units."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import logs_of, signature_of
from ..backend.owned import owned
from ..backend.vectors import diagonal_entries, image_under
from . import kernels
from .halo import Addresses, Halo


@dataclass(frozen=True, eq=False)
class Diagonal:
    """`values` and `scales` have this rank's rows. The other fields are the same on all ranks.

    Attributes
    ----------
    scales
        Positive. |dᵢ| in the definite rows. Any other row, such as a constraint, adds the size of its entry
        in the diagonal Schur complement, Σⱼ |aᵢⱼ aⱼᵢ| / |dⱼ|. A row that reaches no
        definite one, such as an empty row, has 1.
    extremes
        Gives those of the scales. Collective.
    sign
        That of most entries. The rows that have it are the definite ones.
    """

    values: Array
    scales: Array
    extremes: Callable[[], tuple[float, float]]
    sign: int = 1
    is_positive: bool = True

    @cached_property
    def logs(self) -> Array:
        """Of the scales."""
        return logs_of(self.scales)

    @cached_property
    def signature(self) -> Array:
        return signature_of(self.logs)

    @property
    def is_definite(self) -> Array:
        return np.asarray(self.sign * self.values.real > 0)


def diagonal_of(matrix: PETSc.Mat, collectives: Collectives) -> Diagonal:
    """Of an assembled matrix. Collective."""
    values = diagonal_entries(matrix)
    (others,) = collectives.sum(np.count_nonzero(values.real <= 0))
    if not others:
        return Diagonal(values, values.real, collectives.later_extremes(values.real))
    (negative,) = collectives.sum(np.count_nonzero(values.real < 0))
    sign, scales = 1 if matrix.getSize()[0] - others >= negative else -1, abs(values)
    _add_schur_complement(matrix, scales, sign * values.real > 0, collectives)
    scales[scales == 0] = 1
    return Diagonal(values, scales, collectives.later_extremes(scales), sign, is_positive=False)


def _add_schur_complement(
    matrix: PETSc.Mat, scales: Array, is_known: Array, collectives: Collectives
) -> None:
    """A constraint may act on multipliers alone, as a mean pressure does, so this goes on in rounds."""
    with csr.as_aij(matrix) as aij:
        while True:
            by_row, by_column = coupling_squares(aij, is_known / np.where(is_known, scales, 1))
            product = by_row * by_column
            added = np.where(product > 0, np.sqrt(product), by_row + by_column)
            scales += added
            is_known = is_known | (added > 0)
            if not all(collectives.sum((added > 0).any(), (scales == 0).any())):
                return


def coupling_squares(matrix: PETSc.Mat, weights: Array) -> tuple[Array, Array]:
    """Σⱼ |aᵢⱼ|² wⱼ and Σⱼ |aⱼᵢ|² wⱼ in the rows of an AIJ matrix that have no weight, and 0 in the others.

    Their geometric mean is Σⱼ |aᵢⱼ aⱼᵢ| wⱼ if the row is a multiple of the column. Collective.
    """
    with ExitStack() as cleanup:
        if matrix.getType() not in csr.TYPES or PETSc.ScalarType != np.float64 or not kernels.are_compiled():
            squares = with_absolute_values(matrix, 2, cleanup)
            by_row, by_column = (
                image_under(squares, weights, side).real * (weights == 0) for side in (False, True)
            )
            return by_row, by_column
        rows, comm = cleanup.enter_context(csr.local_rows(matrix)), matrix.getComm()
        (by_row, by_column), (of_ghosts, by_ghost) = (
            np.zeros((2, len(weights))),
            np.zeros((2, len(rows.ghosts))),
        )
        halo = Halo(
            len(weights),
            Addresses.of(rows.ghosts, len(weights), comm),
            np.arange(len(by_ghost)),
            comm,
            cleanup,
        )
        halo.fetch(weights, of_ghosts)
        for part, of_columns, sums in ((rows.own, weights, by_column), (rows.others, of_ghosts, by_ghost)):
            kernels.run(
                "sum_squares", kernels.Source(part, 0), len(weights), weights, of_columns, by_row, sums
            )
        halo.add_back(by_column, by_ghost)
    return by_row, by_column


def with_absolute_values(matrix: PETSc.Mat, power: int, cleanup: ExitStack) -> PETSc.Mat:
    """A copy with the entries |aᵢⱼ|^power."""
    copy = cleanup.enter_context(owned(csr.aij_copy(matrix)))
    with csr.local_rows(copy) as rows:
        for part in (rows.own, rows.others):
            part.values[:] = abs(part.values) ** power
    return copy
