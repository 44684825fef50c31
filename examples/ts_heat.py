"""A heat source that circles on a plate, by implicit time steps with TS."""

import numpy as np
from mpi4py import MPI  # noqa: F401  (some builds need it loaded before PETSc)
from petsc4py import PETSc
from verdict import compare, set_options

n = 48
stiffness = PETSc.Mat().createAIJ(n * n, nnz=(5, 4))
rows = np.arange(*stiffness.getOwnershipRange())
for row in rows:
    stiffness[row, row] = 4 * n**2
    for i, j in np.divmod(row, n) + np.array([(0, 1), (0, -1), (1, 0), (-1, 0)]):
        if 0 <= i < n and 0 <= j < n:
            stiffness[row, i * n + j] = -(n**2)
stiffness.assemble()
places = (rows // n + 1j * (rows % n)) / n


def residual(ts, t, u, rate, f):
    stiffness.multAdd(u, rate, f)
    f.array -= np.exp(-30 * abs(places - 0.5 - 0.5j - 0.25 * np.exp(2j * t)) ** 2)


def jacobian(ts, t, u, rate, shift, matrix, pmat):
    stiffness.copy(pmat)
    pmat.shift(shift)


def run(petsc_options):
    ts = PETSc.TS().create()
    ts.setIFunction(residual, stiffness.createVecLeft())
    ts.setIJacobian(jacobian, stiffness.copy())
    set_options(ts, petsc_options)
    u = stiffness.createVecRight()
    ts.setType("beuler")
    ts.setTimeStep(0.02)
    ts.setMaxSteps(40)
    ts.solve(u)
    return u, ts.getKSPIterations()


compare("TS heat", run, snes_type="ksponly", ksp_rtol=1e-8)
