"""Thirty load cases through KSPMatSolve. PETSc hands them over one by one, so each gains from the last."""

import numpy as np
from common import DIRECT, PETSc, configured, distributed, load, race, stiffness

from petsc_podrecycle import options

matrix = distributed(stiffness())
columns = np.column_stack([load(step) for step in range(30)])[slice(*matrix.getOwnershipRange())]
loads = PETSc.Mat().createDense((matrix.getSizes()[0], (None, 30)), array=columns.ravel("F"))
loads.assemble()


def run(petsc_options):
    ksp, solutions = configured(PETSc.KSP().create(), petsc_options), loads.duplicate()
    ksp.setOperators(matrix)
    ksp.matSolve(loads, solutions)
    return solutions.getDenseArray().copy()


race("Many right-hand sides", lambda: run(DIRECT), lambda: run(options(multigrid="recycled", ksp_rtol=1e-7)))
