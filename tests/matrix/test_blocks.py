"""The blocks of a matrix with two fields."""

from contextlib import ExitStack

import numpy as np
import pytest
from grids import sparse_mat, stokes
from problems import IS_COMPLEX, WORLD, gathered

from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.matrix.blocks import FieldBlocks


@pytest.mark.ranks
@pytest.mark.skipif(IS_COMPLEX, reason="complex systems are split by PETSc")
@pytest.mark.parametrize("j", [0, 1])
@pytest.mark.parametrize("i", [0, 1])
def test_products_where_one_rank_holds_the_whole_second_field(i, j):
    entries = stokes(8)
    matrix, size = sparse_mat(entries), entries.shape[0]
    own, field = slice(*matrix.getOwnershipRange()), np.arange(size) >= size - 20
    columns = np.random.default_rng(0).standard_normal((size, 3))
    with ExitStack() as cleanup:
        blocks = FieldBlocks(matrix, field[own], Collectives(WORLD), cleanup)
        images = blocks.times_block(i, j, columns[own][field[own] == j])
    np.testing.assert_allclose(gathered(images), entries[field == i][:, field == j] @ columns[field == j])
