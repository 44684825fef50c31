"""What the pairs aᵢⱼ, aⱼᵢ tell of an unsymmetric matrix: scaled rows, or parts that are symmetric within.

A kernel follows the links within a rank. Products with A and Aᵀ then carry the result from rank to rank.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.vectors import image_under
from . import kernels
from .inspection import NEGLIGIBLE, Inspection, asymmetry

WEAK = 1e-3  # |aᵢⱼ aⱼᵢ / (aᵢᵢ aⱼⱼ)|^½ below which a link may be rounding, and its ratio anything
EQUAL = 1e-9  # relative difference of the two entries of a symmetric link
MOST_ROUNDS = 200  # each reaches the next ranks, or another body


class _Parts:
    """Of this rank's rows, by their links. Within a part, factorsᵢ aᵢⱼ = factorsⱼ aⱼᵢ along a tree."""

    def __init__(
        self, matrix: PETSc.Mat, found: Inspection, most_ratio: float, collectives: Collectives
    ) -> None:
        assert found.diagonal is not None
        self._matrix, self._collectives, rows = matrix, collectives, len(found.is_lone)
        self._probe = abs(found.probe) * ~found.is_lone
        self.labels, self.factors = np.empty(rows, np.int32), np.ones(rows)
        limits, queue = np.sqrt(WEAK * found.diagonal.scales), np.empty(rows, np.int32)
        with csr.local_rows(matrix) as stored:
            given = kernels.Source(stored.own, 0), rows, limits, most_ratio, self.labels, self.factors, queue
            count = kernels.run("follow_links", *given)
        self.sizes = self.sums(1.0 * ~found.is_lone, count)

    def sums(self, values: Array, count: int | None = None) -> Array:
        return np.bincount(self.labels, values, len(self.sizes) if count is None else count)

    def largest(self, is_open: Array) -> Array | None:
        """Marks one part on one rank. None if no open part has a link."""
        comm = self._collectives.comm
        keys = np.where(is_open & (self.sizes > 0), self.sizes + comm.rank / comm.size, 0)
        if not (most := self._collectives.extremes(keys)[1]) > 0:
            return None
        return np.asarray((keys == most) & (np.cumsum(keys == most) == 1))

    def images(self, is_source: Array, factors: Array | float = 1.0) -> tuple[Array, Array]:
        """A v and Aᵀ (factors · v), for a random v on these parts."""
        probe = self._probe * is_source[self.labels]
        return image_under(self._matrix, probe), image_under(self._matrix, factors * probe, transposed=True)


def symmetrising_factors(matrix: PETSc.Mat, found: Inspection, collectives: Collectives) -> Array | None:
    """The d for which diag(d) A is symmetric, if there is one. Collective."""
    assert found.diagonal is not None
    parts = _Parts(matrix, found, np.inf, collectives)
    factors, is_known = parts.factors, np.zeros(len(parts.sizes), bool)
    for _ in range(MOST_ROUNDS):
        # dᵢ (A v)ᵢ = (Aᵀ d v)ᵢ gives the factor that a part lacks, by least squares.
        image, adjoint = parts.images(is_known, factors)
        image *= factors * ~found.is_lone
        weights = image / (factors**2 * found.diagonal.scales)
        overlaps, squares = parts.sums(weights * adjoint), parts.sums(weights * image)
        is_reached = ~is_known & (overlaps != 0)
        factors *= np.divide(overlaps, squares, out=np.ones(len(squares)), where=is_reached)[parts.labels]
        if not collectives.sum(is_reached.any())[0]:
            if (next_body := parts.largest(~is_known)) is None:
                break
            is_reached = next_body
        is_known |= is_reached
    roots, pair = np.sqrt(abs(factors) * found.diagonal.scales), found.pair * ~found.is_lone
    images = [factors * image_under(matrix, each / roots) / roots for each in pair]
    return factors if asymmetry(pair, images, collectives) <= NEGLIGIBLE else None


def coupled_rows(matrix: PETSc.Mat, found: Inspection, collectives: Collectives) -> Array | None:
    """Marks the parts that only unsymmetric links join to the largest symmetric one. Collective."""
    assert found.diagonal is not None
    parts = _Parts(matrix, found, EQUAL, collectives)
    if (is_main := parts.largest(np.ones(len(parts.sizes), bool))) is None:
        return None
    for _ in range(MOST_ROUNDS):
        image, adjoint = parts.images(is_main)
        is_equal = abs(image - adjoint) < EQUAL * abs(image)
        is_joined = ~is_main & (parts.sums(1.0 * is_equal) > 0)
        if not collectives.sum(is_joined.any())[0]:
            break
        is_main |= is_joined
    is_coupled = ~is_main & (parts.sums(1.0 * (image != adjoint) * ~found.is_lone) > 0)
    is_second = is_coupled[parts.labels]
    # An asymmetry within one field, as from plastic flow, leaves some rows without a symmetric link too.
    is_first, roots = ~is_second & ~found.is_lone, np.sqrt(found.diagonal.scales)
    pair = found.pair * is_first
    images = [is_first * image_under(matrix, each / roots) / roots for each in pair]
    (main,) = collectives.sum(parts.sizes[is_main].sum())
    is_explained = asymmetry(pair, images, collectives) < found.asymmetry / 100
    return is_second if is_explained and main > 0.01 * matrix.getSize()[0] else None
