"""Programs that give GAMG neither rigid-body modes nor a block size."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import Grid, clamped, sparse_mat
from problems import IS_COMPLEX, WORLD, Solver, printed

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.matrix.nodes import find_nodes

pytestmark = pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")
GRID = Grid(200, 6)  # its nodes do not divide evenly among two ranks
FIXED = np.repeat(GRID.left, 2)


def iterations(**layout):
    solver, counts, random, matrix = (
        Solver(pc=RecycledGAMG(factor="never"), keep=8, rtol=1e-6),
        [],
        np.random.default_rng(0),
        None,
    )
    for step in range(14):
        dense = clamped(GRID.elasticity(1 + GRID.spot(0.02 * step, on_cells=True)), FIXED)
        matrix = sparse_mat(dense, matrix, **layout)
        counts.append(solver.converges(dense, random.standard_normal(len(FIXED)) * ~FIXED, matrix))
    return counts, solver, matrix


@pytest.mark.parametrize("block", [1, 2])
def test_slow_modes_take_the_place_of_rigid_body_modes(block, capfd):
    given = iterations(block=2, modes=GRID.rigid_body_modes())[0]
    learned, solver, matrix = iterations(block=block)
    assert learned[0] > 2 * given[0] and learned[-1] <= 1.3 * given[-1]
    assert matrix.getBlockSize() == block and not matrix.getNearNullSpace().handle
    solver.ksp.view()
    assert "translations and 3 learned modes" in printed(capfd)


def test_given_modes_are_used_without_a_block_size_and_left_as_they_are():
    declared = iterations(block=2, modes=GRID.rigid_body_modes())[0]
    counts, _, matrix = iterations(modes=GRID.rigid_body_modes())
    assert counts[0] <= 1.3 * declared[0] and len(matrix.getNearNullSpace().getVecs()) == 3


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_nodal_blocks_are_recognised(size):
    matrix = sparse_mat(sp.kron(Grid(11, 11).diffusion(), np.eye(size) + 0.1, "csr"))
    assert find_nodes(matrix, 0, Collectives(WORLD)).size == size
