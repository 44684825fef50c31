"""PETSc's Python-KSP protocol."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .report import SolveReport
from .settings import OPTIONS, PREFIX, Settings, help_text, shown

if TYPE_CHECKING:  # importing PETSc would initialise it, perhaps ahead of the user's petsc4py.init
    from petsc4py import PETSc

    from .recycler import Recycler

HANDOVER = "podrecycle"


class PODRecycle:
    """CG for sequences of Hermitian positive definite systems, recycling what earlier solves found.

    Each option `-ksp_podrecycle_NAME` is also a keyword argument `NAME=`. The options database wins.

    Examples
    --------
    >>> ksp.setType("python")
    >>> ksp.setPythonContext(PODRecycle(preset="pod", keep=50))
    """

    def __init__(self, **options: Any) -> None:
        Settings.from_options(options)
        self._options = options
        self._inherited: dict[str, Any] = {}
        self._recyclers: dict[int, Recycler] = {}  # by the handle of their KSP
        self._latest: Callable[[], Recycler | None] = lambda: None

    @property
    def last_solve(self) -> SolveReport | None:
        """The figures of the latest solve; None before the first."""
        recycler = self._latest()
        return None if recycler is None else recycler.last_solve

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the space, atomically. Collective."""
        recycler = self._attached()
        recycler.persistence.save(recycler.space, os.fspath(path))

    def load(self, path: str | os.PathLike[str]) -> None:
        """Replace the space with a saved one. Collective."""
        recycler = self._attached()
        recycler.persistence.load(recycler.space, os.fspath(path))

    def _attached(self) -> Recycler:
        recycler = self._latest()
        if recycler is None:
            raise RuntimeError("this PODRecycle belongs to no KSP: pass it to ksp.setPythonContext")
        return recycler

    # PETSc calls the methods below.

    def create(self, ksp: PETSc.KSP) -> None:
        from .recycler import Recycler

        recycler = self._recyclers[ksp.handle] = ksp.getAttr(HANDOVER) or Recycler(ksp.getComm())
        ksp.setAttr(HANDOVER, None)
        self._latest, self._inherited = weakref.ref(recycler), recycler.given
        recycler.attach(ksp)
        recycler.configure(self._options)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        from petsc4py import PETSc

        recycler, prefix = self._recyclers[ksp.handle], ksp.getOptionsPrefix() or ""
        database = PETSc.Options(prefix)
        # Under -ksp_python_type PETSc has just made this context; the settings so far still hold.
        given = (
            {**self._inherited, **recycler.given} if database.hasName("ksp_python_type") else recycler.given
        )
        present = [name for name in OPTIONS if database.hasName(PREFIX + name)]
        recycler.configure({**given, **{name: database.getString(PREFIX + name, "") for name in present}})
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(help_text(recycler.settings, prefix), comm=ksp.getComm())

    def setUp(self, ksp: PETSc.KSP) -> None:
        self._recyclers[ksp.handle].prepare(ksp)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._recyclers[ksp.handle].solve(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._recyclers[ksp.handle].solve(ksp, b, x, transposed=True)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != "ascii":
            return
        recycler = self._recyclers[ksp.handle]
        values = {**vars(recycler.settings), "eigensolver": recycler.eigensolver}
        for name, value in values.items():
            if value is not None:
                viewer.printfASCII(f"  {name}: {shown(value)}\n")
        space = recycler.space
        viewer.printfASCII(
            f"  recycled space: {space.size} vectors, {space.is_direct.sum()} of them in stage 1, "
            f"after {space.truncations} truncations\n"
        )

    def reset(self, ksp: PETSc.KSP) -> None:
        self._recyclers[ksp.handle].reset()

    def destroy(self, ksp: PETSc.KSP) -> None:
        # Every KSPSetFromOptions may replace the context, so leave the state for a successor. It does
        # not live on the KSP for good, as Python's collector can empty a live KSP's attributes in 3.18.
        recycler = self._recyclers.pop(ksp.handle)
        ksp.setAttr(HANDOVER, recycler)
        recycler.detach(ksp)
