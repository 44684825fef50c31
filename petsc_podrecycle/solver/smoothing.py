"""Minimal-residual smoothing, which ends a solve a step or two before CG.

L. Zhou and H. F. Walker, "Residual smoothing techniques for iterative methods", SIAM J. Sci. Comput. 15(2),
1994.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ..backend.vectors import Vector
from .cg import AugmentedCG
from .operator import Operator

REACH = 10  # of the tolerance: earlier iterates would add next to nothing


class Smoothing:
    """Follows CG without changing it: x + `shift` has the residual r + `_gap`, of length `norm`."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._collectives = operator, operator.collectives
        self.norm = math.inf

    def _zeros(self) -> Vector:
        vector = self._operator.vector()
        vector.vec.zeroEntries()
        return vector

    shift, _gap = functools.cached_property(_zeros), functools.cached_property(_zeros)

    def follow(self, cg: AugmentedCG) -> float:
        """After a step, find the least residual between the new iterate and the last smoothed one.

        Returns ‖r‖, from the same reduction.
        """
        self.shift.vec.axpy(-cg.alpha, cg.direction.vec)  # s <- s − α p
        self._gap.vec.axpy(cg.alpha, cg.image.vec)  # g <- g + α w
        r, g = cg.residual.array, self._gap.array
        rr, gr, gg = self._collectives.sum(np.vdot(r, r), np.vdot(g, r), np.vdot(g, g))
        weight = -gr / gg.real if gg.real > 0 else 0.0  # θ minimises ‖r + θ g‖
        self.shift.vec.scale(weight)
        self._gap.vec.scale(weight)
        self.norm = math.sqrt(abs(rr.real - abs(weight) * abs(gr)))
        return math.sqrt(rr.real)
