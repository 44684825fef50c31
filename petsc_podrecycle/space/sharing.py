"""Spaces that outlive their solvers, found by communicator and name."""

from __future__ import annotations

import atexit
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..backend.layout import Layout
from .recycled import RecycledSpace

# (PETSc's inner communicator, name) -> the space, and a reference that keeps that handle from being reused
_shared: dict[tuple[int, str], tuple[RecycledSpace, PETSc.Comm]] = {}
_companions: dict[tuple[int, str], dict[type, Any]] = {}


def shared_space(comm: PETSc.Comm, name: str) -> RecycledSpace:
    """`comm` is the communicator of a PETSc object."""
    key = (comm.fortran, name)
    if key not in _shared:
        _shared[key] = RecycledSpace(), comm.duplicate()
    return _shared[key][0]


def companion(comm: PETSc.Comm, name: str, kind: type, *arguments: Any) -> Any:
    """The one object of this kind that lives as long as the shared space; its `release` ends it."""
    shared_space(comm, name)
    known = _companions.setdefault((comm.fortran, name), {})
    if kind not in known:
        known[kind] = kind(*arguments)
    return known[kind]


def release(name: str | None = None, comm: PETSc.Comm | MPI.Comm | None = None) -> None:
    handle = None
    if comm is not None:
        inner = PETSc.Comm(comm).duplicate()
        handle = inner.fortran
        inner.destroy()
    for key in list(_shared):
        if handle in (None, key[0]) and name in (None, key[1]):
            space, reference = _shared.pop(key)
            for each in _companions.pop(key, {}).values():
                each.release()
            if not space.busy:  # else the solve that has it holds the last reference
                space.clear(Layout())
            reference.destroy()


@atexit.register
def _release_at_exit() -> None:
    if not (PETSc.Sys.isFinalized() or MPI.Is_finalized()):
        release()
