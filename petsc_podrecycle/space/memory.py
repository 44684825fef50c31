"""Refuse a space or a factor that cannot fit before any of it is allocated."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..backend.collectives import Collectives

ALWAYS_FITS = 2**26  # bytes
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def node_memory() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def _kilobytes(path: str, name: str) -> int | None:
    """From one of Linux's files of statistics."""
    found = os.access(path, os.R_OK) and re.search(rf"^{name}:\s*(\d+)", Path(path).read_text(), re.MULTILINE)
    return int(found[1]) if found else None


def has_room(total_bytes: float, collectives: Collectives) -> bool:
    """Spread evenly over the ranks, would they take at most half of what is free on each node?"""
    if total_bytes <= ALWAYS_FITS:
        return True
    node = collectives.comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = total_bytes * node.size / collectives.comm.size
    free = node_memory() - 1024 * node.allreduce(_kilobytes("/proc/self/status", "VmRSS") or 0)
    node.Free()
    if (available := _kilobytes("/proc/meminfo", "MemAvailable")) is not None:
        free = min(free, 1024 * available)
    return not collectives.sum(needed > free / 2)[0]


def require_memory(vectors: int, local_rows: int, total_rows: int, collectives: Collectives) -> None:
    """Raise MemoryError on all ranks if `vectors` of them exceed the memory of any node."""
    row_bytes = vectors * np.dtype(PETSc.ScalarType).itemsize
    if row_bytes * total_rows <= ALWAYS_FITS:
        return
    node = collectives.comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = node.allreduce(local_rows) * row_bytes
    node.Free()

    def check() -> None:
        if needed > (available := node_memory()):
            raise MemoryError(
                f"the recycled space would need {needed / 2**30:.1f} GiB for {vectors} vectors on a node "
                f"with {available / 2**30:.1f} GiB of memory; lower -ksp_podrecycle_max_vectors "
                "or -ksp_podrecycle_keep"
            )

    collectives.everywhere(check)
