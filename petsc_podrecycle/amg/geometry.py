"""The coordinates of a solid's nodes, and so its rotations, from the matrix alone.

For the coordinates x, each eₖ × x is a rotation and has no energy. The sum of those energies is
xᵀ(K ⊗ I − Ã) x, where K has the traces of A's blocks and Ã their transposes. So x is the top mode of Ã
against K ⊗ I, with the eigenvalue 1. Supports bend that mode, but an aggregate needs it only up to a shift
and a scale.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ..backend.arrays import Array
from ..matrix import kernels
from ..matrix.kernels import Blocks
from ..matrix.symmetric_blocks import DEFINITE, SymmetricBlocks, typical_size
from ..truncation.whitening import whiten
from .cycle import Cycle, Level
from .smoother import Smoother

SAMPLE, DISTINCT = 2000, 1e-6  # blocks on each rank; their least share in a direction that counts
# Steps of LOBPCG. Thin parts need the most, and more would gather the mode in one part of the body.
LEAST_STEPS, MOST_STEPS = 12, 30
VECTORS = 18  # that it takes, with the diagonal blocks
SETTLED, EXACT = 0.02, 1e-3  # it ends when a step gains less than SETTLED · (1 − quotient + EXACT)
LEAST_QUOTIENT = 0.6  # of the mode; a vector Laplacian has 1/2 in the plane, and 1/3 in space
PENALTY = 100  # a diagonal entry over its links, from which a spring holds the row
SHIFT = 1e-9  # of K's diagonal; it keeps a free body's translations from the top. More bends the mode.


def _has_links_of_a_solid(fine: SymmetricBlocks) -> bool:
    """They point in all directions, so their blocks span the symmetric matrices. Coupled fields' do not."""
    blocks, size = fine.lower.doubles, fine.size
    sample = blocks[np.random.default_rng(0).integers(len(blocks), size=SAMPLE)] if len(blocks) else blocks
    sample = (sample + sample.swapaxes(1, 2)).reshape(-1, size**2)
    sample /= abs(sample).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    moments = np.linalg.eigvalsh(
        fine.collectives.sum_arrays((sample.T @ sample).ravel()).reshape(size**2, -1)
    )
    is_spanned = moments[-size * (size + 1) // 2] > DISTINCT * moments[-1]
    return not fine.collectives.sum(not is_spanned)[0]


def _traces(fine: SymmetricBlocks, cleanup: ExitStack) -> tuple[SymmetricBlocks, Array]:
    """K, and A's diagonal blocks without the unit rows and penalties that hold the body."""
    patterns = (Blocks(part.starts, part.columns) for part in (fine.lower, fine.coupling))
    traces = SymmetricBlocks(
        next(patterns), next(patterns), fine.ghost_numbers, 1, fine.comm, cleanup, fine.tally
    )
    links = np.zeros_like(fine.diagonal)  # the diagonal blocks of a free body
    for source, target in ((fine.lower, traces.lower), (fine.coupling, traces.coupling)):
        kernels.run(f"take_traces_{fine.size}", source, target, links)
    own, diagonal = np.einsum("iaa->ia", links), fine.diagonal.copy()
    is_held = ((fine.main_diagonal > PENALTY * own) & (own > 0)).any(axis=1)
    diagonal[is_held] = (links[is_held] + links[is_held].swapaxes(1, 2)) / 2
    np.einsum("iaa->ia", diagonal)[own == 0] = 0
    sums = np.einsum("iaa->i", diagonal)
    traces.diagonal[:, 0, 0] = np.where(sums > 0, (1 + SHIFT) * sums, typical_size(sums))
    traces.note_values()
    return traces, diagonal


def coordinates_of(fine: SymmetricBlocks, cycle_on: Callable[[Level, ExitStack], Cycle]) -> Array | None:
    """A row for each node, or None if this is no solid. `cycle_on` gives a scalar multigrid. Collective."""
    if fine.size not in (2, 3) or not _has_links_of_a_solid(fine):
        return None
    with ExitStack() as cleanup:
        fine.tally.keep(8 * VECTORS * fine.nodes * fine.size, cleanup)
        traces, diagonal = _traces(fine, cleanup)
        smoother = Smoother(traces)
        if smoother.update() != DEFINITE or not traces.fits_single_precision:
            return None
        return _top_mode(fine, traces, diagonal, cycle_on(Level(traces, smoother), cleanup))


def _top_mode(fine: SymmetricBlocks, traces: SymmetricBlocks, diagonal: Array, cycle: Cycle) -> Array | None:
    """By LOBPCG on one vector (A. V. Knyazev, SIAM J. Sci. Comput. 23, 2001), with the cycle for K."""
    size, nodes, padded = fine.size, fine.nodes, fine.padded_vector()
    # For the iterate, the new direction and the last step: the vector, and its images by Ã and by K ⊗ I.
    basis, quotient = np.zeros((3, 3, size * nodes)), 0.0
    noise = np.random.default_rng(fine.comm.rank).random((nodes, size)) - 0.5
    residual, solved = noise * np.sqrt(traces.diagonal[:, 0]) * traces.is_linked[:, None], np.empty(nodes)
    for step in range(1, MOST_STEPS + 1):
        for component in range(size):
            cycle.apply(residual[:, component].copy(), solved)
            padded[:nodes, component] = solved
        fine.update_ghosts(padded)
        kernels.run(
            f"multiply_pencil_{size}", fine.lower, fine.coupling, diagonal, traces.diagonal, padded, *basis[1]
        )
        grams = fine.collectives.sum_arrays((basis[:, 0] @ basis.reshape(9, -1).T).ravel()).reshape(3, 3, 3)
        earlier = quotient
        (quotient,), weights = fine.collectives.arrays_from_root(
            _top_ritz_pair, grams[:, :, 1], grams[:, :, 2]
        )
        kernels.run("advance", basis[0].size, weights, *basis)
        if step >= LEAST_STEPS and quotient - earlier < SETTLED * (1 - quotient + EXACT):
            break
        residual = (basis[0, 1] - quotient * basis[0, 2]).reshape(nodes, size)
    return basis[0, 0].reshape(nodes, size).copy() if quotient > LEAST_QUOTIENT else None


def _top_ritz_pair(left: Array, right: Array) -> tuple[Array, Array]:
    scales = 1 / np.sqrt(abs(right.diagonal()) + (right.diagonal() == 0))
    back = scales[:, None] * whiten(scales[:, None] * (right + right.T) / 2 * scales).inverse_factor
    if not back.size or not np.isfinite(left).all():
        return np.zeros(1), np.zeros(3)
    values, vectors = np.linalg.eigh(back.T @ left @ back)
    return values[-1:], back @ vectors[:, -1]
