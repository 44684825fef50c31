"""A neo-Hookean cantilever of quadratic tetrahedra, assembled by DOLFINx, in Newton load steps."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_podrecycle.sequences.system import Run, System

MU, LAMBDA, LOAD_STEP, NEWTON_TOLERANCE = 400.0, 600.0, 0.03, 1e-6


def quadratic_beam(size: float = 1.0, count: int = 40) -> Run:
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem import petsc

    cells = [max(1, round(size * each)) for each in (32, 5, 5)]
    domain = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.array([8.0, 1, 1])], cells)
    space = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    clamp = [
        fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)
    ]
    u, v, load = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, LOAD_STEP)
    gradient = ufl.Identity(3) + ufl.grad(u)
    stress = MU * gradient + (LAMBDA * ufl.ln(ufl.det(gradient)) - MU) * ufl.inv(gradient).T
    residual = (ufl.inner(stress, ufl.grad(v)) + load * v[2]) * ufl.dx(metadata={"quadrature_degree": 3})
    force, tangent = fem.form(-residual), fem.form(ufl.derivative(residual, u))
    matrix = petsc.create_matrix(tangent)
    step, rhs = matrix.createVecs()
    step.array[:] = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local].ravel()
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(step))

    def assemble_rhs() -> float:
        ghosted = petsc.assemble_vector(force)
        ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(ghosted, clamp)
        ghosted.copy(rhs)
        ghosted.destroy()
        return rhs.norm()

    first = assemble_rhs()
    for _ in range(count):
        if assemble_rhs() < NEWTON_TOLERANCE * first * load.value / LOAD_STEP:
            load.value += LOAD_STEP
            assemble_rhs()
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, tangent, clamp)
        matrix.assemble()
        yield System(matrix, rhs, step)
        u.x.array[: step.getLocalSize()] += step.array_r
        u.x.scatter_forward()
