"""The test for symmetry. It needs only two products, so it serves any operator and sees every entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import EPSILON, Array, dot
from .collectives import Collectives

UNSYMMETRIC = 1e-7  # from here on it counts; single precision rounds away less
SLIGHT = 0.05  # up to here CG converges, with a PC for the symmetric part


def random_pair(rows: int, rank: int) -> Array:
    """Two vectors without a small entry, which would hide a column."""
    values = np.random.default_rng(rank).uniform(-1, 1, (2, rows))
    return np.asarray(values + np.copysign(1, values))


def asymmetry(pair: Array, images: Sequence[Array] | Array, collectives: Collectives) -> float:
    """About ‖B − Bᴴ‖ / ‖B‖ in the Frobenius norm, from a `random_pair` u, v and B u, B v. Collective.

    B should have rows of like size, as D^(-1/2) A D^(-1/2) has. NaN if a product is not finite.
    """
    (u, v), (of_u, of_v) = pair, images
    defect, size = collectives.sum(
        (u * of_v - v * of_u.conj()).sum(), (dot(of_u, of_u) + dot(of_v, of_v)).real
    )
    size = size.real  # one reduction has one type
    return float(abs(defect) / math.sqrt(size or math.inf)) if math.isfinite(size) else math.nan


def lone_rows(probe: Array, image: Array, diagonal: Array) -> Array:
    """Marks the rows with nothing beside the diagonal, by the image of a random vector."""
    own = diagonal * probe
    return np.asarray(abs(image - own) <= 2 * EPSILON * abs(own))


def free_asymmetry(
    product: Callable[[Array], Array], sizes: Array, is_lone: Array, collectives: Collectives
) -> float:
    """Of a matrix with the diagonal `sizes`, without its lone rows and their columns. Collective."""
    pair, scales = random_pair(len(sizes), collectives.comm.rank), ~is_lone / np.sqrt(sizes)
    return asymmetry(pair, [scales * product(scales * probe) for probe in pair], collectives)
