"""DOLFINx 0.9 or later: a beam that softens step by step, on a mesh that is refined in mid-run."""

import numpy as np
import ufl
from mpi4py import MPI

# isort: split
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from verdict import compare, set_options

coarse = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.array([8.0, 1, 1])], [24, 3, 3])
coarse.topology.create_entities(1)
fine = mesh.refine(coarse, partitioner=None)[0]  # each rank keeps its part, so P is local
spaces = [fem.functionspace(domain, ("Lagrange", 1, (3,))) for domain in (coarse, fine)]


def owned_points(space):
    return space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]


def interpolation(old, new):
    """P: each new node takes its barycentric weights in the old cell that holds it."""
    points, tree = owned_points(new), geometry.bb_tree(old.mesh, 3, padding=1e-9)
    cells = geometry.compute_colliding_cells(
        old.mesh, geometry.compute_collisions_points(tree, points), points
    )
    corners, first = old.tabulate_dof_coordinates(), new.dofmap.index_map.local_range[0]
    matrix = PETSc.Mat().createAIJ(((points.size, None), (owned_points(old).size, None)), nnz=(4, 4))
    for node, point in enumerate(points):
        nodes = old.dofmap.cell_dofs(cells.links(node)[0])
        weights = np.linalg.solve(np.vstack([corners[nodes].T, np.ones(4)]), np.append(point, 1))
        for axis in range(3):
            columns = 3 * old.dofmap.index_map.local_to_global(nodes) + axis
            matrix.setValues(3 * (first + node) + axis, columns.astype(PETSc.IntType), weights)
    matrix.assemble()
    return matrix


def systems(space, times):
    time, x, v = fem.Constant(space.mesh, 0.0), ufl.SpatialCoordinate(space.mesh), ufl.TestFunction(space)
    strain = ufl.sym(ufl.grad(ufl.TrialFunction(space)))
    stress = (800 * strain + 600 * ufl.tr(strain) * ufl.Identity(3)) / (1 + time * x[0] / 8)
    stiffness, weight = fem.form(ufl.inner(stress, ufl.grad(v)) * ufl.dx), fem.form(v[2] * ufl.dx)
    clamp = [
        fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)
    ]
    rhs = petsc.assemble_vector(weight)
    rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(rhs, clamp)
    modes = PETSc.NullSpace().createRigidBody(
        PETSc.Vec().createWithArray(owned_points(space).copy(), bsize=3)
    )
    for time.value in times:
        matrix = petsc.assemble_matrix(stiffness, clamp)
        matrix.assemble()
        matrix.setNearNullSpace(modes)
        yield matrix, rhs


def run(petsc_options):
    ksp, iterations = PETSc.KSP().create(), 0
    set_options(ksp, petsc_options)
    for space, times in zip(spaces, np.linspace(0, 0.5, 16).reshape(2, -1)):
        if space is spaces[1]:
            if ksp.getType() == "python":
                ksp.getPythonContext().transfer(interpolation(*spaces))
            ksp.reset()
        for number, (matrix, rhs) in enumerate(systems(space, times)):
            ksp.setOperators(matrix)
            ksp.solve(rhs, u := rhs.duplicate())
            iterations += ksp.getIterationNumber()
            if number == 0 and ksp.getType() == "python":
                PETSc.Sys.Print(
                    f"{u.size} unknowns: {ksp.getPythonContext().last_solve.vectors_used} vectors at first"
                )
    return u, iterations


# A mesh this small would be factored, and then needs no space.
compare("DOLFINx refinement", run, multigrid="recycled", pc_recycledgamg_factor="never", ksp_rtol=1e-8)
