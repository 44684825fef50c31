"""Lets dolfinx_solid.py, written for current DOLFINx, run on Debian's 0.5 too."""

import dolfinx
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from verdict import set_options

IS_OLD = dolfinx.__version__.startswith("0.5.")


def vector_space(domain):
    return (
        fem.VectorFunctionSpace(domain, ("Lagrange", 1))
        if IS_OLD
        else fem.functionspace(domain, ("Lagrange", 1, (3,)))
    )


def vec(function):
    return function.vector if IS_OLD else function.x.petsc_vec


def newton_solver(residual, u, bcs, petsc_options):
    if IS_OLD:
        return OldNonlinearProblem(residual, u, bcs, petsc_options)
    return petsc.NonlinearProblem(
        residual, u, bcs=bcs, petsc_options=petsc_options, petsc_options_prefix="newton_"
    )


class OldNonlinearProblem:
    """0.5's NonlinearProblem assembles, but has no SNES of its own."""

    def __init__(self, residual, u, bcs, petsc_options):
        self.u, self.forms = u, petsc.NonlinearProblem(residual, u, bcs, ufl.derivative(residual, u))
        self.A = petsc.create_matrix(self.forms.a)
        self.solver = PETSc.SNES().create(u.function_space.mesh.comm)
        self.solver.setFunction(
            lambda snes, x, f: self.forms.F(self.at(x), f), petsc.create_vector(self.forms.L)
        )
        self.solver.setJacobian(lambda snes, x, matrix, pmat: self.forms.J(self.at(x), matrix), self.A)
        set_options(self.solver, petsc_options)

    def at(self, x):
        x.copy(self.u.vector)
        self.u.x.scatter_forward()
        return self.u.vector

    def solve(self):
        x = self.u.vector.copy()
        self.solver.solve(None, x)
        self.at(x)
