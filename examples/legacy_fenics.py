"""Legacy FEniCS: diffusion with a growing coefficient, through PETScKrylovSolver."""

import dolfin as df
from verdict import compare, set_options

V = df.FunctionSpace(df.UnitSquareMesh(48, 48), "Lagrange", 1)
u, v, growth = df.TrialFunction(V), df.TestFunction(V), df.Constant(0.0)
a = (1 + growth * df.SpatialCoordinate(V.mesh())[0]) * df.dot(df.grad(u), df.grad(v)) * df.dx
boundary = df.DirichletBC(V, 0.0, "on_boundary")


def run(petsc_options):
    solver, solution, iterations = df.PETScKrylovSolver(), df.Function(V), 0
    set_options(solver.ksp(), petsc_options)
    for step in range(10):
        growth.assign(0.1 * step)
        matrix, rhs = df.assemble_system(a, v * df.dx, boundary)  # keeps the matrix symmetric
        solver.set_operator(matrix)
        iterations += solver.solve(solution.vector(), rhs)
    return df.as_backend_type(solution.vector()).vec().copy(), iterations


compare("legacy FEniCS", run, ksp_rtol=1e-8)
