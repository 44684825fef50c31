"""Systems of a user's size, where indices overflow that small ones do not."""

import itertools
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from elements import Body, rigid_body_modes
from grids import clamped, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver

from petsc_podrecycle import RecycledGAMG

pytestmark = pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")


def laplacian(*sides):
    return reduce(sp.kronsum, [sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) for n in sides]).tocsr()


def block_of_bricks(*cells):
    """Its matrix and its rigid-body modes. It is held at x = 0."""
    brick, corners = Body("Q1 hexahedra", 1, 1, 1).free_matrix.toarray(), np.ndindex(2, 2, 2)
    points = np.argwhere(np.ones(np.add(cells, 1)))
    blocks = brick.reshape(8, 3, 8, 3)
    picks = [
        reduce(sp.kron, [sp.eye(count, count + 1, k) for count, k in zip(cells, corner)]).tocsr()
        for corner in corners
    ]
    terms = (
        sp.kron(picks[a].T @ picks[b], blocks[a, :, b], "bsr")
        for a, b in itertools.product(range(8), repeat=2)
    )
    return clamped(sum(terms), np.repeat(points[:, 0] == 0, 3)), rigid_body_modes(1.0 * points)


def iterations_to_solve(entries, **layout):
    """Of two systems. The answer is known, so the error is checked beside the residual."""
    solver, matrix, counts = Solver(pc=RecycledGAMG(), rtol=1e-8), sparse_mat(entries, **layout), []
    for seed in range(2):
        exact = 1 + np.random.default_rng(seed).random(entries.shape[0])
        load = (1 + seed) * (entries @ exact)
        matrix.scale(1.0 + seed)
        solution = solver.solve(matrix, load)
        assert solver.reason > 0 and solver.report.method == "multigrid"
        assert np.linalg.norm(load - (1 + seed) * (entries @ solution)) < 1.01e-8 * np.linalg.norm(load)
        assert abs(solution - exact).max() < 1e-6
        counts.append(solver.iterations)
    solver.ksp.destroy()
    return max(counts)


@pytest.mark.parametrize("sides", [(1000, 1000), (100, 100, 100)], ids=["square", "cube"])
def test_a_million_scalar_unknowns(sides):
    """More than 46,340 aggregates, whose pairs cannot be numbered in 32 bits."""
    assert iterations_to_solve(laplacian(*sides)) <= 20


def test_a_solid_of_300_000_unknowns():
    entries, modes = block_of_bricks(72, 36, 37)
    assert entries.shape[0] > 300_000
    assert iterations_to_solve(entries, block=3, modes=modes) <= 20


def test_a_matrix_that_needs_more_than_the_usual_bound_says_so_once(capfd):
    """SBAIJ is copied."""
    entries = laplacian(840, 840)
    # In parallel, PETSc 3.18 takes many minutes to convert an AIJ matrix of this size.
    solver, matrix = Solver(pc=RecycledGAMG(), rtol=1e-4), PETSc.Mat().createSBAIJ(840**2, 1, nnz=(3, 2))
    upper = sp.triu(entries, format="csr")[slice(*matrix.getOwnershipRange())]
    matrix.setValuesCSR(upper.indptr.astype(PETSc.IntType), upper.indices.astype(PETSc.IntType), upper.data)
    matrix.assemble()
    for scale in (1, 2):
        solver.converges(scale * entries, np.ones(840**2), matrix)
        matrix.scale(2.0)
    solver.ksp.destroy()
    assert WORLD.bcast(capfd.readouterr().err.count("beyond the usual bound")) == 1
