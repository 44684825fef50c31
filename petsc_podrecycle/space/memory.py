"""Refuse a space that cannot fit before any of it is allocated."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..backend.memory import node_memory, sum_on_node

ALWAYS_FITS = 2**26  # bytes; a solver that is made for each small system should not read files


def require_memory(vectors: int, local_rows: int, total_rows: int, collectives: Collectives) -> None:
    """Raise MemoryError on all ranks if `vectors` of them exceed the memory of any node."""
    row_bytes = vectors * np.dtype(PETSc.ScalarType).itemsize
    if row_bytes * total_rows <= ALWAYS_FITS:
        return
    needed, _ = sum_on_node(local_rows * row_bytes, collectives)

    def check() -> None:
        if needed > (available := node_memory()):
            raise MemoryError(
                f"the recycled space would need {needed / 2**30:.1f} GiB for {vectors} vectors on a node "
                f"with {available / 2**30:.1f} GiB of memory; lower -ksp_podrecycle_max_vectors "
                "or -ksp_podrecycle_keep"
            )

    collectives.everywhere(check)
