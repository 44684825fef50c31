"""A neo-Hookean cantilever in load steps, with SNES. Needs the extra [demo] for the elements."""

import numpy as np
from mpi4py import MPI  # noqa: F401  (some builds need it loaded before PETSc)
from petsc4py import PETSc
from verdict import compare, set_options

from petsc_podrecycle.models.elasticity import neo_hookean
from petsc_podrecycle.models.solid import Solid, lame, voxel_mesh

points, cells = voxel_mesh(np.linspace(0, 8, 33), np.linspace(0, 1, 5), np.linspace(0, 1, 5))
solid = Solid(points, cells, points[:, [0, 0, 0]] == 0, PETSc.COMM_WORLD)
tip_load = np.outer(points[:, 0] == 8, [0, 0, -2e-3])
system = solid.system


def element_arrays(u):
    u.copy(system.solution)
    return neo_hookean(solid, solid.answer(), *lame(1e3, 0.3))


def residual(snes, u, f):
    solid.set_rhs(solid.sum_at_nodes(solid.cells, element_arrays(u)[0]) - snes.getAppCtx() * tip_load)
    system.rhs.copy(f)


def jacobian(snes, u, matrix, pmat):
    solid.set_matrix(element_arrays(u)[1])


def run(petsc_options):
    snes = PETSc.SNES().create()
    snes.setFunction(residual, system.rhs.duplicate())
    snes.setJacobian(jacobian, system.matrix)
    set_options(snes, petsc_options)
    u, iterations = system.solution.duplicate(), 0
    for step in range(1, 7):
        snes.setAppCtx(step)
        snes.solve(None, u)
        assert snes.getConvergedReason() > 0
        iterations += snes.getLinearSolveIterations()
    return u, iterations


compare("SNES solid", run, multigrid="recycled", snes_linesearch_type="basic", snes_rtol=1e-6)
