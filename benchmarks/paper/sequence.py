"""A model's systems held in memory, with one multigrid preconditioner that all methods share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc

from petsc_podrecycle import PODRecycle
from petsc_podrecycle.clients import GAMG
from petsc_podrecycle.sequences.system import System


class StoredSequence:
    """Newton's method is driven by accurate solutions, which also serve as x* for the output error."""

    def __init__(self, systems: Iterator[System]) -> None:
        for name, value in GAMG.items():
            PETSc.Options("paper_")[name] = value
        reference = PETSc.KSP().create()
        reference.setOptionsPrefix("paper_")
        reference.setType("cg")
        reference.setTolerances(rtol=1e-12)
        reference.setFromOptions()
        if PETSc.Sys.hasExternalPackage("mumps"):
            reference.setType("preonly")
            reference.getPC().setType("cholesky")
            reference.getPC().setFactorSolverType("mumps")
        self._stored = []
        for system in systems:
            reference.setOperators(system.matrix)
            reference.solve(system.rhs, system.solution)
            self._stored.append((system.matrix.copy(), system.rhs.copy(), system.solution.copy()))
            near_null_space = system.matrix.getNearNullSpace()
        reference.destroy()
        self.matrix = self._stored[0][0].copy()
        self.matrix.setNearNullSpace(near_null_space)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.multigrid = PETSc.PC().create()
        self.multigrid.setOptionsPrefix("paper_")
        self.multigrid.setFromOptions()

    def __len__(self) -> int:
        return len(self._stored)

    def __iter__(self) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """b and x*, with `matrix` and `multigrid` made current."""
        for matrix, rhs, exact in self._stored:
            matrix.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.multigrid.setOperators(self.matrix)
            self.multigrid.setUp()
            yield rhs, exact

    def apply(self, _: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self.multigrid.apply(source, target)

    def solver(self, tolerance: float, preconditioner: Any = None, **options: Any) -> PETSc.KSP:
        ksp = PETSc.KSP().createPython(PODRecycle(**options))
        ksp.setOperators(self.matrix)
        ksp.setTolerances(rtol=tolerance)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(preconditioner or self)
        return ksp


def space_of(ksp: PETSc.KSP) -> Any:
    """The experiments look inside the solver; programs should not."""
    return ksp.getPythonContext()._attached().space
