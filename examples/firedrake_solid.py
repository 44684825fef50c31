"""Firedrake: a hyperelastic beam in load steps. Each solve() makes a new KSP, so the space is named."""

import firedrake as fd
from verdict import compare

mesh = fd.BoxMesh(32, 4, 4, 8.0, 1.0, 1.0)
V = fd.VectorFunctionSpace(mesh, "Lagrange", 1)
clamp = fd.DirichletBC(V, 0, 1)
x, v, load = fd.SpatialCoordinate(mesh), fd.TestFunction(V), fd.Constant(0.0)
axes = [fd.Constant(row) for row in ((1, 0, 0), (0, 1, 0), (0, 0, 1))]
modes = [fd.Function(V).interpolate(mode) for mode in (*axes, *(fd.cross(axis, x) for axis in axes))]
rigid_body_modes = fd.VectorSpaceBasis(modes)
rigid_body_modes.orthonormalize()
mu, lam = 400.0, 600.0


def run(solver_parameters):
    u, iterations = fd.Function(V), 0
    F = fd.Identity(3) + fd.grad(u)
    stress = mu * (F - fd.inv(F).T) + lam * fd.ln(fd.det(F)) * fd.inv(F).T
    residual = fd.inner(stress, fd.grad(v)) * fd.dx + load * v[2] * fd.dx
    for step in range(1, 7):
        load.assign(0.05 * step)
        # What fd.solve(residual == 0, ...) does, but keeping the solver to read its count.
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, u, bcs=clamp),
            solver_parameters=solver_parameters,
            near_nullspace=rigid_body_modes,
        )
        solver.solve()
        iterations += solver.snes.getLinearSolveIterations()
    load.assign(0.35)
    fd.solve(
        residual == 0, u, bcs=clamp, solver_parameters=solver_parameters, near_nullspace=rigid_body_modes
    )
    with u.dat.vec_ro as solution:
        return solution.copy(), iterations


compare("Firedrake", run, multigrid="recycled", space="beam", snes_rtol=1e-6, ksp_rtol=1e-5)
