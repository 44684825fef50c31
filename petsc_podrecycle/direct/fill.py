"""How many entries a Cholesky factor would have, from a few passes over the pattern and without gathering it.

Nested dissection gives each separator of s unknowns, in a part whose boundary has b, s (s / 2 + b) entries.
The ranks' interfaces are the first separators. Within a rank, one branch stands for all.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..matrix import kernels

# A shell's factor has about SHELL · n log₁₀ n entries. The bulkier a body is, the more the levels of
# a search wrap around its corner, and the more they exceed the separators that the packages find.
SHELL, OVERESTIMATE = 38, (1.1, 2.2)


def bulk(entries: float, rows: int) -> float:
    """Below 1 for a plane problem, about 1 for a shell, and more for a solid."""
    return entries / (SHELL * rows * math.log10(rows + 1))


def estimated_entries(matrix: PETSc.Mat, nodal_size: int, collectives: Collectives) -> float:
    """Collective."""
    with csr.local_rows(matrix) as rows:
        step = 1 if rows.own.is_blocked else nodal_size
        nodes, entries = (len(rows.own.starts) - 1) // step, np.zeros(1)
        is_border = np.diff(rows.others.starts[: nodes * step + 1 : step]) > 0
        work = np.zeros((3, nodes + 1), np.int32)
        kernels.run("dissect", kernels.Source(rows.own, 0), nodes, step, is_border, *work, entries)
        ghosts = rows.ghosts * (nodal_size // step)
    owners = np.searchsorted(matrix.getOwnershipRanges(), ghosts, side="right") - 1
    within, on_borders, in_all = collectives.sum(entries[0] * nodal_size**2, is_border.sum(), nodes)
    total = within + _between_ranks(owners, collectives) * (nodal_size // step) ** 2
    found = bulk(total, matrix.getSize()[0])
    guess = total / np.clip(math.sqrt(found), *OVERESTIMATE)
    # Mingled parts say nothing of the separators. Guess a shell's, so that an analysis gets to decide.
    return float(min(guess, total / found) if 2 * on_borders > in_all else guess)


def _between_ranks(owners: Array, collectives: Collectives) -> float:
    """Ranks are joined in pairs, then pairs of pairs, and so on. `owners` has the rank of each ghost."""
    rank, ranks, entries, half = collectives.comm.rank, collectives.comm.size, 0.0, 1
    while half < ranks:
        counts = np.zeros((2, -(-ranks // (2 * half))))
        group, is_inside = rank // (2 * half), owners // (2 * half) == rank // (2 * half)
        counts[0, group] = np.count_nonzero(is_inside & (owners // half != rank // half)) / 2
        counts[1, group] = np.count_nonzero(~is_inside)
        separators, boundaries = collectives.sum_arrays(counts.ravel()).reshape(counts.shape)
        entries, half = entries + separators @ (separators / 2 + boundaries), 2 * half
    return float(entries)
