"""Firedrake: a block of nearly incompressible rubber is sheared, with Taylor–Hood elements."""

import firedrake as fd
from beside_direct import LU, NEWTON, cells, race

MU, BULK = 1e6, 2e9  # Pa

mesh = fd.BoxMesh(*cells(12, 12, 6), 0.08, 0.08, 0.04)
W = fd.VectorFunctionSpace(mesh, "Lagrange", 2) * fd.FunctionSpace(mesh, "Lagrange", 1)
load, dx = fd.Constant(0.0), fd.dx(degree=2)


def load_steps(solver_parameters):
    w = fd.Function(W)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = fd.Identity(3) + fd.grad(u)
    stress = MU * F + (p * fd.det(F) - MU) * fd.inv(F).T
    residual = (fd.inner(stress, fd.grad(v)) - load * v[0] + (fd.det(F) - 1 - p / BULK) * q) * dx
    problem = fd.NonlinearVariationalProblem(residual, w, bcs=fd.DirichletBC(W.sub(0), 0, 5))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={**solver_parameters, **NEWTON})
    for force in (2e6, 4e6, 6e6, 8e6):
        load.assign(force)
        solver.solve()
    with w.dat.vec_ro as solution:
        return solution.copy()


race("Rubber", load_steps, LU)
