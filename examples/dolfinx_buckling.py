"""DOLFINx: a neo-Hookean column is loaded past Euler's load, where its tangent turns indefinite."""

import numpy as np
import ufl
from mpi4py import MPI

# isort: split
from beside_direct import LU, cells, newton_problem, race
from dolfinx import fem, mesh
from petsc4py import PETSc

LENGTH, MU, LAMBDA = 8.0, 400.0, 600.0
EULER = np.pi**2 * MU * (3 * LAMBDA + 2 * MU) / (LAMBDA + MU) / 12 / (2 * LENGTH) ** 2

corners = [np.zeros(3), np.array([LENGTH, 1, 1])]
domain = mesh.create_box(MPI.COMM_WORLD, corners, cells(80, 10, 10), mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]
tip = np.sort(mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], LENGTH)))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, tip, 1))

u, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
F = ufl.Identity(3) + ufl.grad(u)
stress = MU * F + (LAMBDA * ufl.ln(ufl.det(F)) - MU) * ufl.inv(F).T
internal = ufl.inner(stress, ufl.grad(v)) * ufl.dx(metadata={"quadrature_degree": 2})
residual = internal + load * (v[0] - 1e-4 * v[2]) * ds(1)
forms = {"J": fem.form(ufl.derivative(residual, u)), "bcs": bcs, "petsc_options_prefix": "column_"}
residual = fem.form(residual)


def load_steps(petsc_options):
    u.x.array[:] = 0
    problem = newton_problem(residual, u, petsc_options, **forms)
    for share in np.linspace(0.3, 2.7, 7):
        load.value = share * EULER
        problem.solve()
    if petsc_options["ksp_type"] == "python":
        for decision, solves in problem.solver.getKSP().getPythonContext().summary.decisions.items():
            if decision.startswith("GCR"):
                PETSc.Sys.Print(f"{solves} solves by {decision}")
    return u.x.petsc_vec.copy()


race("A column past buckling", load_steps, LU)
