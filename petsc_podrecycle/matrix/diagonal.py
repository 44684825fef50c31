"""A matrix's diagonal, and a scale for each row that follows the row's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import logs_of
from ..backend.owned import owned
from ..backend.vectors import diagonal_entries, image_under


@dataclass(frozen=True, eq=False)
class Diagonal:
    """`values` and `scales` have this rank's rows. The other fields are the same on all ranks.

    Attributes
    ----------
    scales
        Positive. |dᵢ| in the definite rows. Any other row, such as a constraint, adds the size of its entry
        in the diagonal Schur complement, Σⱼ |aᵢⱼ aⱼᵢ| / |dⱼ|. An empty row has 1.
    sign
        That of most entries. The rows that have it are the definite ones.
    """

    values: Array
    scales: Array
    sign: int = 1
    is_positive: bool = True

    @cached_property
    def logs(self) -> Array:
        """Of the scales."""
        return logs_of(self.scales)

    @property
    def is_definite(self) -> Array:
        return np.asarray(self.sign * self.values.real > 0)


def diagonal_of(matrix: PETSc.Mat, collectives: Collectives) -> Diagonal:
    """Of an assembled matrix. Collective."""
    values = diagonal_entries(matrix)
    (others,) = collectives.sum(np.count_nonzero(values.real <= 0))
    if not others:
        return Diagonal(values, values.real)
    (negative,) = collectives.sum(np.count_nonzero(values.real < 0))
    diagonal = Diagonal(values, abs(values), 1 if matrix.getSize()[0] - others >= negative else -1, False)
    is_definite, scales = diagonal.is_definite, diagonal.scales
    probe = 1 + np.random.default_rng(collectives.comm.rank).random(len(values))
    is_linked = image_under(matrix, probe) != values * probe
    if collectives.sum((is_linked & ~is_definite).any())[0]:
        _add_schur_complement(matrix, scales, is_definite, collectives)
    return replace(diagonal, scales=np.where(scales == 0, 1, scales))


def _add_schur_complement(
    matrix: PETSc.Mat, scales: Array, is_known: Array, collectives: Collectives
) -> None:
    """A constraint may act on multipliers alone, as a mean pressure does, so this goes on in rounds."""
    with owned(csr.aij_copy(matrix)) as squares:
        with csr.local_rows(squares) as rows:
            for part in (rows.own, rows.others):
                part.values[:] = abs(part.values) ** 2

        def sums(weights: Array) -> Array:
            """√(Σⱼ aᵢⱼ² wⱼ · Σⱼ aⱼᵢ² wⱼ), which is Σⱼ |aᵢⱼ aⱼᵢ| wⱼ if the row is a multiple of the column."""
            row, column = (np.sqrt(image_under(squares, weights, side).real) for side in (False, True))
            return np.where(row * column > 0, row * column, (row + column) ** 2)

        while True:
            added = sums(is_known / np.where(is_known, scales, 1)) * ~is_known
            if not collectives.sum((added > 0).any())[0]:
                break
            scales += added
            is_known = is_known | (added > 0)
        scales += np.sqrt(sums(1.0 * ~is_known)) * (scales == 0)  # for rows that reach no definite one
