"""DOLFINx: a block of nearly incompressible rubber is sheared, with Taylor–Hood elements.

The solver gets the same options for one mixed space and for a nest of two. It finds the fields itself.
"""

import numpy as np
import ufl
from mpi4py import MPI

# isort: split
from basix.ufl import element, mixed_element
from beside_direct import LU, NEWTON, cells, race, rigid_body_modes
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

MU, BULK = 1e6, 2e9  # Pa

domain = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.array([0.08, 0.08, 0.04])], cells(12, 12, 6))
base = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], 0))
parts = [element("P", "tetrahedron", 2, shape=(3,)), element("P", "tetrahedron", 1)]
V, Q, W = (fem.functionspace(domain, each) for each in (*parts, mixed_element(parts)))
load = fem.Constant(domain, 0.0)


def residuals(u, p, v, q):
    F, dx = ufl.Identity(3) + ufl.grad(u), ufl.dx(metadata={"quadrature_degree": 2})
    stress = MU * F + (p * ufl.det(F) - MU) * ufl.inv(F).T
    return [(ufl.inner(stress, ufl.grad(v)) - load * v[0]) * dx, (ufl.det(F) - 1 - p / BULK) * q * dx]


def load_steps(problem):
    for force in np.linspace(2e6, 8e6, 4):
        load.value = force
        problem.solve()
    return PETSc.Vec().createWithArray(problem.x.array_r.copy())


def mixed(petsc_options):
    """No modes are attached, so the solver recovers them from the matrix."""
    w = fem.Function(W)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological((W.sub(0), V), 2, base), W.sub(0))]
    residual, chosen = sum(residuals(*ufl.split(w), *ufl.TestFunctions(W))), {**petsc_options, **NEWTON}
    return load_steps(
        NonlinearProblem(residual, w, bcs=bcs, petsc_options=chosen, petsc_options_prefix="mixed_")
    )


def nested(petsc_options):
    u, p = fem.Function(V), fem.Function(Q)
    problem = NonlinearProblem(
        residuals(u, p, ufl.TestFunction(V), ufl.TestFunction(Q)),
        [u, p],
        bcs=[fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, base), V)],
        kind="nest",
        petsc_options={**petsc_options, **NEWTON},
        petsc_options_prefix="nested_",
    )
    problem.A.getNestSubMatrix(0, 0).setNearNullSpace(rigid_body_modes(V))
    return load_steps(problem)


race("Rubber in a mixed space", mixed, LU)
race("Rubber in a nest", nested, LU)
