"""Better rotations where the recovered ones leave the cycle slow, as on a clamped plate or in an assembly.

The response to a smooth load has little energy, so it is nearly rigid on each aggregate, whatever holds the
body. It takes the place of the rotation r that made its load M r: a step of inverse iteration. An eigensolver
would gather all modes in the softest part. The functions are collective.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend.arrays import Array
from ..matrix.modes import motions_of
from ..matrix.symmetric_blocks import SymmetricBlocks
from .cycle import Cycle

# No step of CG is longer than 1 / λ, for the least eigenvalue of the cycle times A. Under the body's weight
# the second step is about 1.5 where the rotations are good, and 2.5 where they double the iterations.
LONG_STEP = 2.2
# A round takes so many steps for each rotation, and a coarsening. Most plates need one, and sponges two.
ROUNDS, STEPS = 2, 10
WEIGHT = 0.3  # beside a rotation; it loads the parts in which the recovered coordinates are nearly zero


def masses_of(fine: SymmetricBlocks) -> Array:
    """M: the diagonal, without the unit rows and penalties that hold the body."""
    return np.asarray((abs(fine.main_diagonal) * fine.strengths()[1][:, None].astype(float) ** 2).ravel())


def first_guesses(points: Array, masses: Array, fine: SymmetricBlocks) -> Array:
    """A row for each rotation. Off the centre, their loads would all be nearly the same force."""
    size, total = fine.size, fine.collectives.sum_arrays
    *moments, mass = total((masses.reshape(points.shape).sum(axis=1)) @ points, [masses.sum()])
    modes = motions_of(points - np.array(moments) / mass, size).T
    radii = np.sqrt(size * total(modes[size:] ** 2 @ masses) / mass)
    return np.ascontiguousarray(modes[size:] / radii[:, None] + WEIGHT * modes[: len(radii)])


def is_slow(cycle: Cycle, masses: Array) -> bool:
    return _solve(cycle, masses.copy(), 2)[1] > LONG_STEP


def responses(rotations: Array, masses: Array, cycle: Cycle) -> Array | None:
    """Of unit length, or None if A is not definite."""
    fine, result = cycle.levels[0].matrix, np.empty_like(rotations)
    for rotation, response in zip(rotations, result):
        response[:], last_step = _solve(cycle, masses * rotation, STEPS)
        if not last_step:
            return None
        response /= math.sqrt(fine.collectives.sum(response @ response)[0])
    return result


def _solve(cycle: Cycle, residual: Array, steps: int) -> tuple[Array, float]:
    """CG's iterate and the length of its last step, which is 0 after a breakdown. Overwrites the load."""
    fine, earlier = cycle.levels[0].matrix, 1.0
    solution, direction, work = np.zeros((3, len(residual)))
    for _ in range(steps):
        cycle.apply(residual, work)
        (square,) = fine.collectives.sum(residual @ work)
        direction *= square / earlier
        direction += work
        fine.multiply(direction, work)
        (energy,) = fine.collectives.sum(direction @ work)
        if not (0 < square < math.inf and 0 < energy < math.inf):
            return solution, 0.0
        earlier, length = square, square / energy
        solution += length * direction
        residual -= length * work
    return solution, length
