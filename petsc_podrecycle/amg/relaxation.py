"""A near null space for unknowns that the program has scaled, so that a constant is no longer one.

Gauss–Seidel on A x = 0 leaves what is locally slow: M. Brezina, R. Falgout, S. MacLachlan, T. Manteuffel,
S. McCormick and J. Ruge, "Adaptive smoothed aggregation", SIAM J. Sci. Comput. 25(6), 2004.
"""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array
from ..matrix.nodes import are_scaled
from ..matrix.program import Program
from ..matrix.symmetric_blocks import SymmetricBlocks
from .cycle import Level

SWEEPS = 20  # 5 leave several times the iterations, and 60 gain little: test_scaled_unknowns_…
SCALED = 0.3  # under a milder scaling, translations and recovered rotations do better
MOTIONS = {1: 1, 2: 3, 3: 6}  # by the size of a node


def needs_relaxed_modes(fine: SymmetricBlocks) -> bool:
    """Collective."""
    if fine.size not in MOTIONS:
        return False
    diagonal = fine.main_diagonal.ravel()
    fine.multiply(np.ones(len(diagonal)), sums := np.empty(len(diagonal)))
    return are_scaled(sums, diagonal, SCALED, fine.collectives)


def relaxed_modes(level: Level) -> Array:
    """As many as a node of that size has rigid motions. Collective."""
    (fine, smoother, _), size = level, level.matrix.size
    random, count = np.random.default_rng(fine.comm.rank), MOTIONS[size]
    fine.tally.borrow(24 * count * fine.nodes * size)
    starts = np.hstack(
        [np.tile(np.eye(size), (fine.nodes, 1)), random.standard_normal((fine.nodes * size, count - size))]
    )
    modes = np.ascontiguousarray(starts.T) / np.sqrt(abs(fine.main_diagonal).ravel())
    image, step = np.empty((2, modes.shape[1]))
    smoother.correction.fill(0)
    sweep = Program(smoother.steps(image, step), fine.collectives)
    for mode in modes:
        for _ in range(SWEEPS):
            fine.multiply(mode, image)
            sweep()
            mode -= step
        mode /= fine.collectives.extremes(abs(mode))[1] or 1
    return modes.T
