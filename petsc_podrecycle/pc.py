"""PETSc's Python-PC protocol."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .settings import MULTIGRID_OPTIONS, MULTIGRID_PREFIX, MultigridSettings, help_text

if TYPE_CHECKING:  # importing PETSc would initialise it, perhaps ahead of the user's petsc4py.init
    from petsc4py import PETSc

    from .preconditioner.recycled import RecycledPC

HANDOVER = "recycledgamg"


class RecycledGAMG:
    """GAMG's hierarchy, kept from system to system and applied by a tuned cycle.

    This is the context of a PC of type "python", for symmetric positive definite matrices and for coupled
    solids, whose fields it finds. The smoother follows every new matrix; the coarse problem and the
    interpolation are rebuilt when that pays. Where a sparse factor is cheaper, it keeps that instead;
    `factor="never"` forbids it. The `-pc_gamg_*` options, `PCSetCoordinates` and the matrix's block size and
    near null space act as they do on GAMG.

    Parameters
    ----------
    **options
        Each option `-pc_recycledgamg_NAME` of docs/multigrid.md, as `NAME=`. The options database wins.

    Raises
    ------
    TypeError
        For an unknown option.
    ValueError
        For a value that is not allowed.

    See Also
    --------
    PODRecycle : The solver that gains most from it. Plain CG works too.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> A = PETSc.Mat().createAIJ(300, nnz=(3, 2))
    >>> for row in range(*A.getOwnershipRange()):
    ...     for column in range(max(row - 1, 0), min(row + 2, 300)):
    ...         A[row, column] = 2 if row == column else -1
    >>> _ = A.assemble()
    >>> x, b = A.createVecs()
    >>> b.set(1)
    >>> ksp = PETSc.KSP().create()
    >>> ksp.setType("cg")
    >>> ksp.getPC().setType("python")
    >>> ksp.getPC().setPythonContext(RecycledGAMG())
    >>> ksp.setOperators(A)
    >>> ksp.solve(b, x)
    >>> ksp.getConvergedReason() > 0 and ksp.getIterationNumber() < 20
    True
    """

    def __init__(self, **options: Any) -> None:
        MultigridSettings().updated(options)
        self._options = options
        self._fields: list[Any] | None = None
        self._multigrids: dict[int, RecycledPC] = {}  # by the handle of their PC

    def rebuild(self) -> None:
        """Build the whole hierarchy anew before the next solve. Collective."""
        for multigrid in self._multigrids.values():
            multigrid.rebuild()

    def set_fields(self, *index_sets: PETSc.IS) -> None:
        """Name the fields of a coupled system. They win over what the matrix suggests. Collective.

        Parameters
        ----------
        *index_sets : PETSc.IS
            For each field, its global rows on this rank, as for `PCFieldSplitSetIS`. The next set-up raises
            a ValueError unless they hold each of the rank's rows once.

        Raises
        ------
        TypeError
            Unless there are two or more index sets.
        """
        if len(index_sets) < 2 or not all(hasattr(each, "getIndices") for each in index_sets):
            raise TypeError("set_fields needs two or more PETSc.IS, each as an argument of its own")
        self._fields = [each.getIndices() for each in index_sets]
        for multigrid in self._multigrids.values():
            multigrid.set_fields(self._fields)

    # PETSc calls the methods below.

    def create(self, pc: PETSc.PC) -> None:
        from .preconditioner.recycled import RecycledPC

        multigrid = self._multigrids[pc.handle] = pc.getAttr(HANDOVER) or RecycledPC(pc)
        pc.setAttr(HANDOVER, None)
        multigrid.attach(pc)
        multigrid.configure(self._options)
        if self._fields is not None:
            multigrid.set_fields(self._fields)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        from petsc4py import PETSc

        from .backend.database import Database

        multigrid, database = self._multigrids[pc.handle], Database(pc)
        multigrid.configure({name: database.get(MULTIGRID_PREFIX + name) for name in MULTIGRID_OPTIONS})
        multigrid.read_options(pc)
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(help_text(multigrid.settings, database.prefix), comm=pc.getComm())

    def setUp(self, pc: PETSc.PC) -> None:
        self._multigrids[pc.handle].set_up(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._multigrids[pc.handle].before_solve(ksp)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._multigrids[pc.handle].after_solve(ksp)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multigrids[pc.handle].apply(pc, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multigrids[pc.handle].apply(pc, x, y, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            for line in self._multigrids[pc.handle].view():
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        self._multigrids[pc.handle].reset()

    def destroy(self, pc: PETSc.PC) -> None:
        # Every PCSetFromOptions may replace the context, so leave the state for a successor.
        multigrid = self._multigrids.pop(pc.handle)
        pc.setAttr(HANDOVER, multigrid)
        multigrid.detach(pc)
