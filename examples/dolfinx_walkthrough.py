"""An ordinary program for DOLFINx 0.10 or later, which takes its solver from the command line."""

import sys

import numpy as np
import petsc4py
import ufl
from mpi4py import MPI

petsc4py.init(sys.argv)
from dolfinx import fem, mesh  # noqa: E402
from dolfinx.fem.petsc import NonlinearProblem  # noqa: E402
from petsc4py import PETSc  # noqa: E402

across = PETSc.Options().getInt("cells", 8)
corners = [np.zeros(3), np.array([16.0, 1, 1])]
domain = mesh.create_box(MPI.COMM_WORLD, corners, [12 * across, across, across], mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
u, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
F = ufl.Identity(3) + ufl.grad(u)
stress = 400 * F + (600 * ufl.ln(ufl.det(F)) - 400) * ufl.inv(F).T
residual = (ufl.inner(stress, ufl.grad(v)) + load * v[2]) * ufl.dx(metadata={"quadrature_degree": 2})

newton = {"snes_rtol": 1e-6, "snes_linesearch_type": "basic"}
problem = NonlinearProblem(residual, u, bcs=[clamp], petsc_options=newton, petsc_options_prefix="beam_")
points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
problem.A.setNearNullSpace(
    PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(points.copy(), bsize=3))
)
ksp = problem.solver.getKSP()
ksp.setOptionsPrefix("")
ksp.setFromOptions()

PETSc.Log.begin()
iterations = 0
for load.value in 0.002 * np.arange(1, 11):
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    iterations += problem.solver.getLinearSolveIterations()
seconds = sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in ("PCSetUp", "KSPSolve"))
PETSc.Sys.Print(f"{iterations} iterations, {seconds:.1f} s in the linear solver")
