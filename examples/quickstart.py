"""Ten related systems, solved with recycling. Run: mpiexec -n 2 python quickstart.py"""

import sys

import mpi4py.MPI  # noqa: F401  (some builds need it loaded before PETSc)
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

from petsc_podrecycle import PODRecycle  # noqa: E402

n = 2000
A = PETSc.Mat().createAIJ(n, nnz=(3, 2))
for row in range(*A.getOwnershipRange()):
    for column in range(max(row - 1, 0), min(row + 2, n)):
        A[row, column] = 2.001 + row / n / 100 if row == column else -1.0
A.assemble()
x, b = A.createVecs()
b.set(1.0)

ksp = PETSc.KSP().create()
ksp.setType("python")  # instead of "cg"
ksp.setPythonContext(PODRecycle())
ksp.getPC().setType("jacobi")
ksp.setFromOptions()
for step in range(10):
    A.shift(1e-5)
    ksp.setOperators(A)
    ksp.solve(b, x)
    PETSc.Sys.Print(f"step {step}: {ksp.its:3d} iterations, residual {(b - A * x).norm() / b.norm():.1e}")
