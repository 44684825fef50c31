"""A membrane pushed by a rising obstacle, with SNES's active-set solver. The unknowns change at each step."""

import numpy as np
from mpi4py import MPI  # noqa: F401  (some builds need it loaded before PETSc)
from petsc4py import PETSc
from verdict import compare, set_options

n = 64
stiffness = PETSc.Mat().createAIJ(n * n, nnz=(5, 4))
rows = np.arange(*stiffness.getOwnershipRange())
for row in rows:
    stiffness[row, row] = 4
    for i, j in np.divmod(row, n) + np.array([(0, 1), (0, -1), (1, 0), (-1, 0)]):
        if 0 <= i < n and 0 <= j < n:
            stiffness[row, i * n + j] = -1
stiffness.assemble()
squared_radii = abs((rows // n + 1j * (rows % n)) / n - 0.5 - 0.45j) ** 2


def selection(new, old):
    """P picks the unknowns that stay free; one that becomes free starts at zero. Both are masks."""
    first = PETSc.COMM_WORLD.tompi4py().scan(old.sum()) - old.sum()
    starts, columns = np.append(0, np.cumsum(old[new])), first + np.flatnonzero(new[old])
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.ones(len(columns))
    return PETSc.Mat().createAIJ(((new.sum(), None), (old.sum(), None)), csr=csr)


def run(petsc_options):
    u, force, lower, upper = (stiffness.createVecRight() for _ in range(4))
    upper.set(PETSc.INFINITY)
    snes, free, iterations = PETSc.SNES().create(), [], 0

    def jacobian(snes, u, matrix, pmat):
        """The matrix is constant. But SNES is about to reset its KSP, so the space must move now."""
        stiffness.mult(u, force)
        free.append((u.array_r > lower.array_r + 1e-8) | (force.array_r <= 0))  # SNES's own rule
        if len(free) > 1 and snes.getKSP().getType() == "python":
            snes.getKSP().getPythonContext().transfer(selection(free[-1], free.pop(0)))

    snes.setFunction(lambda snes, u, f: stiffness.mult(u, f), u.duplicate())
    snes.setJacobian(jacobian, stiffness)
    set_options(snes, petsc_options)
    for step in range(16):
        lower.array[:] = 0.02 * (1 + step) - 2 * squared_radii
        snes.setVariableBounds(lower, upper)
        snes.solve(None, u)
        assert snes.getConvergedReason() > 0
        iterations += snes.getLinearSolveIterations()
    return u, iterations


compare("Obstacle", run, snes_type="vinewtonrsls", pc_type="bjacobi", ksp_rtol=1e-8, snes_rtol=1e-7)
