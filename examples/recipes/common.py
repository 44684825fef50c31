"""What the recipes share: an elastic block from SciPy, and a race that checks the answer."""

import sys
import time
from functools import reduce
from itertools import count

import numpy as np
import petsc4py
import scipy.sparse as sp
from mpi4py import MPI

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

CELLS = [max(2, round(PETSc.Options().getReal("size", 1.0) * each)) for each in (40, 20, 20)]
# The nodes at x = 0 are held, and left out.
POINTS = np.indices([CELLS[0], CELLS[1] + 1, CELLS[2] + 1]).reshape(3, -1).T + [1.0, 0, 0]
PACKAGE = "cholmod" if MPI.COMM_WORLD.size == 1 else "mumps"
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": PACKAGE}
_numbers = count()


def at_gauss_points(derivative=None):
    """The matrix that gives a nodal field, or its derivative along an axis, at eight points in each cell."""
    shares, factors = 0.5 + np.array([-1, 1]) / 12**0.5, []
    for axis, cells in enumerate(CELLS):
        ends = ([-1, -1], [1, 1]) if axis == derivative else (1 - shares, shares)
        line = sum(sp.kron(sp.eye(cells, cells + 1, k), np.c_[end]) for k, end in enumerate(ends))
        factors.append(line.tocsc()[:, axis == 0 :] / 2**0.5)
    return reduce(sp.kron, factors).tocsr()


SLOPES = [[sp.kron(at_gauss_points(j), np.eye(3)[[i]], "csr") for j in range(3)] for i in range(3)]
DIVERGENCE = sum(SLOPES[i][i] for i in range(3))


def stiffness(step=0):
    """The block softens towards its support as the steps go on."""
    weights = sp.diags(1 - 0.08 * step * np.linspace(1, 0, DIVERGENCE.shape[0]) ** 2)
    strains = [(1 + (i != j), (SLOPES[i][j] + SLOPES[j][i]) / 2) for i in range(3) for j in range(i + 1)]
    terms = [0.8 * share * strain.T @ weights @ strain for share, strain in strains]
    return (sum(terms) + 0.6 * DIVERGENCE.T @ weights @ DIVERGENCE).tobsr((3, 3)).tocsr()


def load(step=0):
    centre = np.array(CELLS) * [0.9, 0.5 + 0.4 * np.sin(step / 3), 1]
    return np.outer(np.exp(-(((POINTS - centre) / CELLS[1]) ** 2).sum(axis=1) * 9), [0.1, 0.2, -1]).ravel()


def distributed(matrix, block=3):
    layout = PETSc.Vec().createMPI(matrix.shape[0], block)
    rows = matrix.tocsr()[slice(*layout.getOwnershipRange())].sorted_indices()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((layout.getSizes(),) * 2, block, csr=arrays)


def vector(matrix, values):
    result = matrix.createVecLeft()
    result.setArray(values[slice(*matrix.getOwnershipRange())])
    return result


def configured(solver, petsc_options, inner=""):
    """Under a prefix of its own. `inner` goes before each name."""
    solver.setOptionsPrefix(prefix := f"run{next(_numbers)}_")
    for name, value in petsc_options.items():
        PETSc.Options(prefix)[inner + name] = value
    solver.setFromOptions()
    return solver


def race(title, peer, ours):
    """Both return their answer as an array, of which each rank may have a part."""
    answers, seconds = [], []
    for run in (peer, ours):
        MPI.COMM_WORLD.barrier()
        start = time.perf_counter()
        answers.append(np.array(run()))
        seconds.append(MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    error, size = (
        MPI.COMM_WORLD.allreduce(abs(each).max(), MPI.MAX) for each in (answers[1] - answers[0], answers[0])
    )
    PETSc.Sys.Print(
        f"{title}, {POINTS.size:,} displacements: {seconds[1]:.2f} s against {seconds[0]:.2f} s, "
        f"a gain of {seconds[0] / seconds[1]:.1f}; the answers differ by {error / size:.0e}"
    )
    if not error < 1e-5 * size:
        raise SystemExit("the answers disagree")
