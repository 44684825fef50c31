"""Goal-oriented proper orthogonal decomposition, in A-orthonormal coordinates.

Section 3 and Appendix A of Carlberg, Forstall and Tuminaro (2016).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backend.arrays import Array, adjoint
from .eigensolvers import Eigensolver
from .whitening import orthonormalised

NEGLIGIBLE = 1e-15  # of the largest singular value


@dataclass(frozen=True)
class Modes:
    """Orthonormal columns, best first. The last `len(singular_values)` of them are POD modes."""

    columns: Array
    singular_values: Array

    def count(self, at_most: int, energy: float) -> int:
        """The fewest leading columns whose POD modes hold the share `energy` of Σσ²."""
        tails = np.cumsum(self.singular_values[::-1] ** 2)[::-1]
        unneeded = np.count_nonzero(tails <= (1 - energy) * tails[:1].sum())
        return max(0, min(at_most, self.columns.shape[1] - int(unneeded)))


def snapshot_weights(history: Array, scheme: str) -> Array:
    """η from the solutions since the last truncation, newest first: the newest, or Σ 2⁻ⁱ ηᵢ."""
    return history[:, 0] if scheme == "previous" else history @ 0.5 ** np.arange(history.shape[1])


def pod(snapshots: Array, eigensolver: Eigensolver, output: Array | None = None) -> Modes:
    """The nested subspaces that minimise Σ ‖sᵢ − P sᵢ‖² over weighted snapshots sᵢ.

    The norm is the energy norm or, given `output` (C in the same coordinates), ‖C s‖.
    """
    if output is None:
        values, columns = eigensolver.left_singular(snapshots)
        rank = np.count_nonzero(values > NEGLIGIBLE * values[:1].sum())
        return Modes(columns[:, :rank], values[:rank])
    values, right = eigensolver.left_singular(adjoint(output @ snapshots))
    rank = np.count_nonzero(values > NEGLIGIBLE * values[:1].sum())
    columns = orthonormalised(snapshots @ right[:, :rank])
    return Modes(columns, values[: columns.shape[1]])
