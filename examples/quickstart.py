"""Ten related systems, solved with recycling and by CG. Run: mpiexec -n 2 python quickstart.py"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds need it loaded before PETSc)
import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

from petsc_podrecycle import PODRecycle  # noqa: E402

n = 64  # a plate of n x n points, under a heat source that moves
A = PETSc.Mat().createAIJ(n * n, nnz=(5, 4))
rows = np.arange(*A.getOwnershipRange())
for row in rows:
    for i, j in np.divmod(row, n) + np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]):
        if 0 <= i < n and 0 <= j < n:
            A[row, i * n + j] = 4.0 if i * n + j == row else -1.0
A.assemble()
x, b = A.createVecs()

cg, ksp = PETSc.KSP().create(), PETSc.KSP().create()
cg.setType("cg")
ksp.setType("python")  # instead of "cg"
ksp.setPythonContext(PODRecycle(fallback="auto"))
for solver in (cg, ksp):
    solver.getPC().setType("jacobi")
ksp.setFromOptions()
for step in range(10):
    A.shift(1e-4)
    b.array[:] = np.exp(-20 * ((rows // n / n - 0.3 - 0.04 * step) ** 2 + (rows % n / n - 0.4) ** 2))
    for solver in (cg, ksp):
        solver.setOperators(A)
        solver.solve(b, x)
    residual = (b - A * x).norm() / b.norm()
    PETSc.Sys.Print(f"step {step}: {ksp.its:3d} iterations, residual {residual:.1e} (CG takes {cg.its})")
