"""Gives each of several interleaved sequences its own space, within the memory of one."""

from __future__ import annotations

from dataclasses import replace

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import Drift
from ..settings import Settings
from ..space.recycled import RecycledSpace


def shared_out(settings: Settings, waiting: int) -> Settings:
    """Sizes such that Y, A Y, the directions and `waiting` other bases fit into 2 · max_vectors."""
    if not waiting:
        return settings
    window = max(8, settings.capacity // 4)
    keep = max(1, min(settings.keep, (2 * (settings.capacity - window) - waiting) // (2 + waiting)))
    return replace(settings, keep=keep, max_vectors=settings.capacity - -(-waiting * (keep + 1) // 2))


def switch_sequence(
    space: RecycledSpace, signature: Array, settings: Settings, collectives: Collectives
) -> None:
    """Put the space of this matrix's sequence in place."""
    sequences = space.sequences
    left = sequences.follow(signature, lambda new, old: Drift(new, old, collectives).deviation)
    if left is not None:
        space.switch(left, shared_out(settings, len(sequences.waiting)).keep)
