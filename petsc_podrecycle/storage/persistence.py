"""When a solver's space is loaded and saved."""

from __future__ import annotations

import atexit
import os

from mpi4py import MPI
from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..backend.layout import Layout
from ..settings import Settings
from ..space.recycled import RecycledSpace
from . import checkpoint

_unsaved: list[Persistence] = []  # in the same order on every rank


def _require_writable(path: str) -> None:
    if os.path.isdir(path) or not os.access(os.path.dirname(os.path.realpath(path)), os.W_OK):
        raise OSError(
            f"-ksp_podrecycle_save: {path} must name a file in a folder that exists and is writable"
        )


class Persistence:
    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm = comm
        self._requested: str | None = None  # by load(), and waiting for the operator's layout
        self._loaded: str | None = None
        self._target: tuple[RecycledSpace, str] | None = None
        self._saved_revision = -1

    def save(self, space: RecycledSpace, path: str) -> None:
        if not space.layout:
            raise ValueError(f"nothing to save to {path}: the solver has not solved a system yet")
        checkpoint.save(space, path, self._comm)

    def load(self, space: RecycledSpace, path: str) -> None:
        if space.layout:
            checkpoint.load(space, path, space.layout, self._comm)
        else:
            checkpoint.verify(path, self._comm)
            self._requested = path

    def prepare(self, space: RecycledSpace, settings: Settings, layout: Layout) -> None:
        """Before a solve: load what is due, and arrange for the save."""
        collectives, load, save = Collectives(self._comm.tompi4py()), settings.load, settings.save
        if self._requested is not None:
            requested, self._requested = self._requested, None
            checkpoint.load(space, requested, layout, self._comm)
        elif load not in (None, self._loaded) and not (settings.space and space.layout):
            assert load is not None
            is_also_saved = save is not None and os.path.realpath(save) == os.path.realpath(load)
            if not is_also_saved or collectives.on_root(os.path.lexists, load):
                checkpoint.load(space, load, layout, self._comm)
        self._loaded = load
        if save is not None and (self._target is None or self._target[1] != save):
            collectives.on_root(_require_writable, save)
        self._target = None if save is None else (space, save)
        if save is not None and self not in _unsaved:
            _unsaved.append(self)
            self._saved_revision = space.revision

    def save_if_due(self) -> None:
        if self in _unsaved:
            _unsaved.remove(self)
            if self._target is not None:
                space, path = self._target
                if space.size and space.revision != self._saved_revision:
                    checkpoint.save(space, path, self._comm)


@atexit.register
def _save_at_exit() -> None:
    if not (PETSc.Sys.isFinalized() or MPI.Is_finalized()):
        for persistence in list(_unsaved):
            persistence.save_if_due()
