"""Rows without any entry, as of parts that are not yet built."""

from __future__ import annotations

import numpy as np

from .iterate import Iterate
from .operator import Operator


class EmptyRows:
    """`loaded` is the first of them, in the global numbering, on which b is not zero. Collective."""

    def __init__(self, operator: Operator, x: Iterate) -> None:
        self._x, self._rows, self.loaded = x, np.zeros(0, int), None
        diagonal, collectives = operator.signed_diagonal, operator.collectives
        if diagonal is None or not collectives.sum(not diagonal.all())[0]:
            return
        self._rows = np.flatnonzero(operator.lone_rows() & (diagonal == 0))
        least, _ = collectives.extremes(
            1.0 * self._rows[x.rhs[self._rows] != 0] + operator.matrix.getOwnershipRange()[0]
        )
        self.loaded = int(least) if np.isfinite(least) else None

    def clear(self) -> None:
        """Their unknowns are zero. The recycled space may have left anything there."""
        with self._x.vec as entries:
            entries[self._rows] = 0
