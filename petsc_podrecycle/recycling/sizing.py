"""How many vectors the space may have: by the memory budget, and among interleaved sequences."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.collectives import Collectives
from ..policy.budget import AIJ_ENTRY, LEAST_COLUMNS, MB, PER_UNKNOWN, SMALL_SPACE, Budget, solver_bytes
from ..settings import PREFIX, Settings
from ..space.block import SCALAR


def within_budget(
    settings: Settings, matrix: PETSc.Mat, pc_bytes: float, collectives: Collectives
) -> Settings:
    """Each column of the space takes two vectors. Raises MemoryError on all ranks. Collective."""
    rows, is_given = matrix.getLocalSize()[0], settings.memory is not None
    is_small = 2 * SCALAR * settings.capacity * matrix.getSize()[0] <= SMALL_SPACE
    if not is_given and (is_small or settings.is_size_given or not settings.adaptive):
        return settings
    taken, has_gmres = pc_bytes + solver_bytes(rows, 0, SCALAR), is_given and settings.fallback == "auto"
    if settings.memory is None:
        entries = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] if capi.is_tracked(matrix) else 0
        room = max(SMALL_SPACE, AIJ_ENTRY * entries + PER_UNKNOWN * rows - taken)
    else:
        budget, room = Budget(PREFIX + "memory", MB * settings.memory), MB * settings.memory - taken
        least = (LEAST_COLUMNS if settings.adaptive else settings.capacity) * 2 + LEAST_COLUMNS * has_gmres
        if (needed := collectives.extremes(np.array([taken + SCALAR * rows * least]))[1]) > budget.limit:
            raise budget.refusal(needed)
    vectors = collectives.extremes(np.array([room / SCALAR / max(rows, 1)]))[0]
    if has_gmres:
        spare = vectors / 3 if settings.adaptive else vectors - 2 * settings.capacity
        settings = replace(settings, restart=min(settings.restart, int(spare)))
    columns = max(LEAST_COLUMNS, int(vectors - settings.restart * has_gmres) // 2)
    if columns >= settings.capacity:
        return settings
    return replace(settings, max_vectors=columns, keep=min(settings.keep, 2 * columns // 3, columns - 8))


def shared_out(settings: Settings, waiting: int) -> Settings:
    """Sizes such that Y, A Y, the directions and `waiting` other bases fit into 2 · max_vectors."""
    if not waiting:
        return settings
    window = max(8, settings.capacity // 4)
    keep = max(1, min(settings.keep, (2 * (settings.capacity - window) - waiting) // (2 + waiting)))
    return replace(settings, keep=keep, max_vectors=settings.capacity - -(-waiting * (keep + 1) // 2))
