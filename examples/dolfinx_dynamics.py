"""DOLFINx: Newmark steps on quadratic tetrahedra, with one matrix, while a load rolls along a beam."""

import numpy as np
import ufl
from mpi4py import MPI

# isort: split
from beside_direct import CHOLESKY, LINEAR_SOLVE, cells, race, rigid_body_modes
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from verdict import set_options

LENGTH, MU, LAMBDA, DENSITY, STEP, STEPS = 8.0, 400.0, 600.0, 1.0, 0.1, 100

domain = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.array([LENGTH, 1, 1])], cells(40, 5, 5))
V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]

# The trapezoidal rule: a = 4 (u − predicted) / Δt², where predicted = u₀ + Δt v₀ + Δt² a₀ / 4.
trial, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
u, predicted, place = fem.Function(V), fem.Function(V), fem.Constant(domain, 0.0)
strain, inertia = ufl.sym(ufl.grad(trial)), 4 * DENSITY / STEP**2
stress = 2 * MU * strain + LAMBDA * ufl.tr(strain) * ufl.Identity(3)
bilinear = fem.form((inertia * ufl.inner(trial, v) + ufl.inner(stress, ufl.grad(v))) * ufl.dx)
weight = ufl.exp(-4 * (x[0] - place) ** 2)
linear = fem.form(
    (inertia * ufl.inner(predicted, v) - weight * v[2]) * ufl.dx(metadata={"quadrature_degree": 4})
)


def time_steps(petsc_options):
    matrix = petsc.assemble_matrix(bilinear, bcs)
    matrix.assemble()
    matrix.setNearNullSpace(rigid_body_modes(V))
    solver = PETSc.KSP().create(domain.comm)
    solver.setOperators(matrix)
    set_options(solver, {**petsc_options, "ksp_error_if_not_converged": None})
    u.x.array[:] = 0
    velocity, acceleration = np.zeros_like(u.x.array), np.zeros_like(u.x.array)
    for step in range(1, STEPS + 1):
        place.value = LENGTH * step / STEPS
        predicted.x.array[:] = u.x.array + STEP * velocity + STEP**2 / 4 * acceleration
        rhs = petsc.assemble_vector(linear)
        rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(rhs, bcs)
        with LINEAR_SOLVE:
            solver.solve(rhs, u.x.petsc_vec)
        rhs.destroy()
        u.x.scatter_forward()
        new = 4 / STEP**2 * (u.x.array - predicted.x.array)
        velocity, acceleration = velocity + STEP / 2 * (acceleration + new), new
    solver.destroy()
    return u.x.petsc_vec.copy()


race("A beam under a rolling load", time_steps, CHOLESKY, ksp_rtol=1e-8)
