"""A sequence of SciPy matrices, on one process, against PETSc's direct solver in the same wrapper."""

import numpy as np
from common import DIRECT, PETSc, configured, load, race, stiffness

from petsc_podrecycle import options


def solve(ksp, matrix, rhs):
    """One KSP serves the whole sequence. Its Mat is refilled while the pattern stays."""
    matrix.sort_indices()
    arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    operator = ksp.getAttr("operator")
    if operator is not None and all(map(np.array_equal, arrays[:2], ksp.getAttr("pattern"))):
        operator.setValuesCSR(*arrays)
        operator.assemble()
    else:
        ksp.setAttr(
            "operator", operator := PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=PETSc.COMM_SELF)
        )
        ksp.setAttr("pattern", arrays[:2])
    solution, right = operator.createVecs()
    right.setArray(rhs)
    ksp.setOperators(operator)
    ksp.solve(right, solution)
    return solution.array


systems = [(stiffness(step), load(step)) for step in range(6)]


def run(petsc_options):
    ksp = configured(PETSc.KSP().create(PETSc.COMM_SELF), petsc_options)
    return [solve(ksp, matrix, rhs) for matrix, rhs in systems]


race("A sequence from SciPy", lambda: run(DIRECT), lambda: run(options(multigrid="recycled", ksp_rtol=1e-7)))
