"""Spaces that outlive their solvers, found by communicator and name."""

from __future__ import annotations

import atexit
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..backend.layout import Layout
from .recycled import RecycledSpace

# PETSc does not tell when the program frees a communicator, as it does with each mesh. So among the
# duplicates of one, a name keeps only so many spaces that no solver has.
MOST_IDLE = 3


@dataclass
class _Shared:
    """`reference` keeps the handle of the communicator from being reused."""

    reference: PETSc.Comm
    space: RecycledSpace = field(default_factory=RecycledSpace)
    companions: dict[type, Any] = field(default_factory=dict)
    solvers: WeakSet[Any] = field(default_factory=WeakSet)


_shared: dict[tuple[int, str], _Shared] = {}  # by PETSc's inner communicator and the name, last used last


def shared_space(comm: PETSc.Comm, name: str) -> RecycledSpace:
    """`comm` is the communicator of a PETSc object."""
    return _entry(comm, name).space


def _entry(comm: PETSc.Comm, name: str) -> _Shared:
    key = (comm.fortran, name)
    if key not in _shared:
        _shared[key] = _Shared(comm.duplicate())
    return _shared[key]


def note_use(comm: PETSc.Comm, name: str, solver: object) -> None:
    """Ahead of a solve. Collective."""
    entry = _entry(comm, name)
    _shared[comm.fortran, name] = _shared.pop((comm.fortran, name))
    if solver in entry.solvers:
        return
    entry.solvers.add(solver)
    ours = comm.tompi4py()
    alike = [
        key
        for key, each in _shared.items()
        if key[1] == name and MPI.Comm.Compare(ours, each.reference.tompi4py()) == MPI.CONGRUENT
    ]
    collectives = Collectives(ours)
    fewest, most = collectives.extremes(
        np.array([len(alike)], float)
    )  # one rank alone may have asked for a summary
    if fewest == most > MOST_IDLE:
        solvers = collectives.sum_arrays([len(_shared[key].solvers) for key in alike])
        for key in [key for key, count in zip(alike, solvers) if not count][:-MOST_IDLE]:
            _free(key)


def companion(comm: PETSc.Comm, name: str, kind: type, *arguments: Any) -> Any:
    """The one object of this kind that lives as long as the shared space; its `release` ends it."""
    known = _entry(comm, name).companions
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
            _free(key)


def _free(key: tuple[int, str]) -> None:
    entry = _shared.pop(key)
    for each in entry.companions.values():
        each.release()
    if not entry.space.busy:  # else the solve that has it holds the last reference
        entry.space.clear(Layout())
    entry.reference.destroy()


@atexit.register
def _release_at_exit() -> None:
    if not (PETSc.Sys.isFinalized() or MPI.Is_finalized()):
        release()
