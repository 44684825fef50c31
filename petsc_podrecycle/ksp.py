"""PETSc's Python-KSP protocol."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .report import SolveReport
from .settings import OPTIONS, Settings, help_text, shown
from .summary import Summary

if TYPE_CHECKING:  # importing PETSc would initialise it, perhaps ahead of the user's petsc4py.init
    from petsc4py import PETSc

    from .recycling.recycler import Recycler

HANDOVER = "podrecycle"


class PODRecycle:
    """CG for sequences of Hermitian positive definite systems, recycling what earlier solves found.

    This is the context of a KSP of type "python". Tolerances, monitors, the preconditioner and the
    converged reasons are the KSP's own, as with CG. The default norm is the true residual.

    Parameters
    ----------
    **options
        Each option `-ksp_podrecycle_NAME` of docs/options.md, as `NAME=`. The options database wins.
        The usual ones are `space`, a name under which solvers share their vectors; `max_vectors`, which
        bounds the memory; `pc_refresh="auto"`, which rebuilds the preconditioner only when that pays; and
        `fallback="auto"`, which also solves indefinite and unsymmetric systems.

    Attributes
    ----------
    last_solve : SolveReport or None
        The figures of the latest solve.
    summary : Summary
        Those of all solves so far.

    Raises
    ------
    TypeError
        For an unknown option.
    ValueError
        For a value that is not allowed, or two that contradict each other.

    See Also
    --------
    options : The same choice as a dictionary, for DOLFINx and Firedrake.

    References
    ----------
    K. Carlberg, V. Forstall and R. Tuminaro, "Krylov-subspace recycling via the POD-augmented
    conjugate-gradient method", SIAM J. Matrix Anal. Appl. 37(3), 1304-1336, 2016.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> A = PETSc.Mat().createAIJ(50, nnz=1)
    >>> for row in range(*A.getOwnershipRange()):
    ...     A[row, row] = 1 + row
    >>> _ = A.assemble()
    >>> x, b = A.createVecs()
    >>> b.set(1)
    >>> ksp = PETSc.KSP().createPython(PODRecycle(keep=20))
    >>> ksp.getPC().setType("none")
    >>> ksp.setOperators(A)
    >>> ksp.solve(b, x)
    >>> ksp.getIterationNumber() > 20
    True

    The solver remembers what it found:

    >>> ksp.solve(b, x)
    >>> ksp.getIterationNumber()
    0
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

    @property
    def summary(self) -> Summary:
        """The figures of all solves so far; with a named space, of all solvers that share it."""
        return self._attached().ledger.summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the space, atomically. Collective.

        Parameters
        ----------
        path : str or path-like
            The checkpoint. If the save fails, an earlier one there stays whole.

        Raises
        ------
        OSError
            If the file cannot be written.
        ValueError
            Before the first solve.
        """
        recycler = self._attached()
        recycler.persistence.save(recycler.space, os.fspath(path))

    def load(self, path: str | os.PathLike[str]) -> None:
        """Replace the space with a saved one. Collective.

        Parameters
        ----------
        path : str or path-like
            A checkpoint, saved on any number of ranks.

        Raises
        ------
        OSError
            If the file cannot be read.
        ValueError
            If it is damaged or does not fit the system. The space then stays as it was.
        """
        recycler = self._attached()
        recycler.persistence.load(recycler.space, os.fspath(path))

    def transfer(self, P: PETSc.Mat) -> None:
        """Carry the space to other unknowns, Y <- P Y, after remeshing or a new active set. Collective.

        The result survives the `KSPReset` that a change of size needs. Before the first solve there is
        nothing to carry.

        Parameters
        ----------
        P : PETSc.Mat
            A row for each new unknown and a column for each old one, both distributed like the solutions.

        Raises
        ------
        ValueError
            If its columns do not match the old unknowns. The space then stays as it was.
        """
        self._attached().transfer(P)

    def _attached(self) -> Recycler:
        recycler = self._latest()
        if recycler is None:
            raise RuntimeError("this PODRecycle belongs to no KSP: pass it to ksp.setPythonContext")
        return recycler

    # PETSc calls the methods below.

    def create(self, ksp: PETSc.KSP) -> None:
        from .recycling.recycler import Recycler

        recycler = self._recyclers[ksp.handle] = ksp.getAttr(HANDOVER) or Recycler(ksp.getComm())
        ksp.setAttr(HANDOVER, None)
        recycler.attach(ksp)
        if not recycler.is_rearming:
            self._latest, self._inherited = weakref.ref(recycler), recycler.given
            recycler.configure(self._options)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        from petsc4py import PETSc

        recycler, prefix = self._recyclers[ksp.handle], ksp.getOptionsPrefix() or ""
        recycler.read_options(ksp, self._inherited)
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(help_text(recycler.settings, prefix), comm=ksp.getComm())

    def setUp(self, ksp: PETSc.KSP) -> None:
        self._recyclers[ksp.handle].set_up(ksp)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=True)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        recycler = self._recyclers[ksp.handle]
        recycler.solve(ksp, b, x, transposed)
        recycler.rearm(ksp, self)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != "ascii":
            return
        recycler = self._recyclers[ksp.handle]
        values = {name: getattr(recycler.settings, name) for name in OPTIONS} | {
            "eigensolver": recycler.eigensolver
        }
        for name, value in values.items():
            if value is not None:
                viewer.printfASCII(f"  {name}: {shown(value)}\n")
        space = recycler.space
        viewer.printfASCII(
            f"  recycled space: {space.size} vectors, {space.is_direct.sum()} of them in stage 1, "
            f"after {space.truncations} truncations\n"
        )

    def reset(self, ksp: PETSc.KSP) -> None:
        self._recyclers[ksp.handle].reset(ksp)

    def destroy(self, ksp: PETSc.KSP) -> None:
        # Every KSPSetFromOptions may replace the context, so leave the state for a successor. It does
        # not live on the KSP for good, as Python's collector can empty a live KSP's attributes in 3.18.
        recycler = self._recyclers.pop(ksp.handle)
        ksp.setAttr(HANDOVER, recycler)
        recycler.detach(ksp)
