"""DOLFINx: a hyperelastic beam by Newton load steps, then a loop of LinearProblems."""

import sys

import numpy as np
import ufl
from mpi4py import MPI

# isort: split
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx_compat import IS_OLD, newton_solver, vec, vector_space
from petsc4py import PETSc
from verdict import compare

from petsc_podrecycle import release_space

domain = mesh.create_box(
    MPI.COMM_WORLD, [np.zeros(3), np.array([8.0, 1, 1])], [32, 4, 4], mesh.CellType.hexahedron
)
V = vector_space(domain)
clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(3, PETSc.ScalarType), clamped, V)]
load = fem.Constant(domain, PETSc.ScalarType(0))
mu, lam = 400.0, 600.0
v, dx = ufl.TestFunction(V), ufl.dx(metadata={"quadrature_degree": 2})

coordinates = PETSc.Vec().createWithArray(
    V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].copy(), bsize=3
)
rigid_body_modes = PETSc.NullSpace().createRigidBody(coordinates)


def newton_steps(petsc_options):
    u = fem.Function(V)
    F = ufl.Identity(3) + ufl.grad(u)
    stress = mu * (F - ufl.inv(F).T) + lam * ufl.ln(ufl.det(F)) * ufl.inv(F).T
    residual = ufl.inner(stress, ufl.grad(v)) * dx + load * v[2] * dx
    problem = newton_solver(residual, u, bcs, petsc_options)
    problem.A.setNearNullSpace(rigid_body_modes)
    iterations = 0
    for step in range(1, 7):
        load.value = 0.05 * step
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
        iterations += problem.solver.getLinearSolveIterations()
    if petsc_options["ksp_type"] == "python":
        draw(u, sys.argv[1] if len(sys.argv) > 1 else "dolfinx_solid.png")
    return vec(u).copy(), iterations


def linear_problems(petsc_options):
    strain, x = ufl.sym(ufl.grad(ufl.TrialFunction(V))), ufl.SpatialCoordinate(domain)
    stress = (1 + load * x[0] / 8) * (2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(3))
    iterations, prefix = 0, {} if IS_OLD else {"petsc_options_prefix": "linear_"}
    for step in range(8):
        load.value = 0.05 * step
        # Each LinearProblem has a new KSP; the option space="beam" hands the vectors and the hierarchy on.
        problem = LinearProblem(
            ufl.inner(stress, ufl.grad(v)) * dx, v[2] * dx, bcs=bcs, petsc_options=petsc_options, **prefix
        )
        problem.A.setNearNullSpace(rigid_body_modes)
        u = problem.solve()
        iterations += problem.solver.getIterationNumber()
    return vec(u).copy(), iterations


def draw(u, path):
    """A small picture, so rank 0 may collect it. Write XDMF or VTX for a real model."""
    parts = domain.comm.gather(
        (
            V.tabulate_dof_coordinates(),
            u.x.array.real.reshape(-1, 3),
            [V.dofmap.cell_dofs(c).copy() for c in range(domain.topology.index_map(3).size_local)],
        )
    )
    if parts is None:
        return
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    sides = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
    faces, moves = (
        np.concatenate(
            [
                (rest * keep + moved)[np.array(cells)[:, sides]].reshape(-1, 4, 3)
                for rest, moved, cells in parts
            ]
        )
        for keep in (1, 0)
    )
    lengths = np.linalg.norm(moves, axis=2).mean(axis=1)
    axes = Figure(figsize=(7, 4)).add_axes((-0.06, -0.25, 1, 1.5), projection="3d")
    axes.add_collection(
        Poly3DCollection(
            faces, facecolors=colormaps["viridis"](lengths / lengths.max()), edgecolor="k", linewidth=0.2
        )
    )
    axes.set(xlim=(0, 8), ylim=(0, 1), zlim=(-2, 1), box_aspect=(8, 1, 3))
    axes.set_axis_off()
    scale = ScalarMappable(Normalize(0, lengths.max()), "viridis")
    axes.figure.colorbar(scale, axes.figure.add_axes((0.88, 0.2, 0.02, 0.6)), label="displacement")
    axes.figure.savefig(path)


compare("DOLFINx Newton", newton_steps, multigrid="recycled", snes_rtol=1e-6, snes_linesearch_type="basic")
compare("DOLFINx LinearProblem", linear_problems, multigrid="recycled", space="beam", ksp_rtol=1e-8)
release_space("beam")
