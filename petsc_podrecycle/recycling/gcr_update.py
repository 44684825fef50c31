"""What the space keeps of a solve by GCR: recent solutions, and slow modes."""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array, adjoint, padded
from ..solver.gcr import RecycledGCR
from ..solver.iterate import Iterate
from ..space.block import ROWS_AT_ONCE
from ..space.recycled import RecycledSpace

SOLUTIONS = 8
# Slow modes halve the steps on a column past its buckling load. Under a block triangle they save about as
# many steps as their products cost, unless the solve is long.
MODES, LONG = 12, 24


def keep_after_gcr(space: RecycledSpace, gcr: RecycledGCR, x: Iterate, keep: int) -> None:
    """The slow modes are the z with the least ‖W A z‖ / ‖W⁻¹z‖. Collective."""
    collectives, known = x.operator.collectives, x.operator.known
    has_fields = known is not None and known.is_second is not None
    wanted = MODES if not has_fields or x.course.iterations > LONG else 0
    transform, count = gcr.transform, len(gcr.transform)
    collectives.everywhere(space.vectors.reserve, count + 1)
    vectors = space.vectors.array[:, : count + 1]
    vectors[:, count] = x.increment
    gram = np.zeros((count, count), vectors.dtype)
    for first in range(0, len(vectors) if wanted else 0, ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        scaled = vectors[rows, :count] / gcr.weights[rows, None]
        gram += adjoint(scaled) @ scaled
    del vectors
    gram = collectives.sum_to_root(gram)
    earlier = space.history[:, : min(SOLUTIONS, (keep + 1) // 2) - 1]
    solutions = np.column_stack([np.eye(count + 1)[count], padded(earlier, count + 1, earlier.shape[1])])

    def slow_modes() -> list[Array]:
        axes = np.linalg.eigh(adjoint(transform) @ gram @ transform)[1][:, ::-1]
        return [transform @ axes[:, : min(wanted, keep - solutions.shape[1], count + 1 - solutions.shape[1])]]

    (modes,) = collectives.arrays_from_root(slow_modes)
    coefficients = np.column_stack([solutions, padded(modes, count + 1, modes.shape[1])])
    size = coefficients.shape[1]
    history, pc_gram = np.eye(size, solutions.shape[1], dtype=gram.dtype), np.zeros((size, size), gram.dtype)
    collectives.everywhere(space.images.reserve, size)
    space.truncate(coefficients, size, history, pc_gram)
    space.forget_images()
