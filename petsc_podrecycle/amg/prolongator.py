"""Smoothed aggregation's P = (I − ω D⁻¹A) P̃, for a last level, whose Galerkin product GAMG need not form."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend.owned import owned

DAMPING, STEPS = 1.4, 10  # ω times the greatest eigenvalue of D⁻¹A; CG steps that estimate it


def smoothed(tentative: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    """The caller destroys the result. Collective."""
    with owned(matrix.getDiagonal()) as scales:
        weight = DAMPING / _greatest_eigenvalue(matrix, scales)
        scales.reciprocal()
        scales.scale(-weight)
        result = matrix.matMult(tentative)
        result.diagonalScale(scales)
    result.axpy(1.0, tentative, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return result


def _greatest_eigenvalue(matrix: PETSc.Mat, diagonal: PETSc.Vec) -> float:
    with ExitStack() as cleanup:
        ksp = cleanup.enter_context(owned(PETSc.KSP().create(matrix.getComm())))
        solution, rhs = (cleanup.enter_context(owned(each)) for each in matrix.createVecs())
        noise = np.random.default_rng(matrix.getComm().rank).uniform(-1, 1, rhs.getLocalSize())
        rhs.setArray(noise * np.sqrt(abs(diagonal.array_r)))
        ksp.setOptionsPrefix("podrecycle_estimate_")
        ksp.setType("cg")
        cleanup.enter_context(owned(ksp.getPC())).setType("jacobi")
        ksp.setOperators(matrix)
        ksp.setTolerances(rtol=1e-12, max_it=STEPS)
        ksp.setComputeSingularValues(True)
        ksp.solve(rhs, solution)
        return max(1.0, float(ksp.computeExtremeSingularValues()[0]))  # the diagonal of D⁻¹A is 1
