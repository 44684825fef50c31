"""The peers must not lose a race through our configuration of them."""

import numpy as np
import pytest
from grids import Grid, configured, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, to_vec

from petsc_podrecycle.direct.packages import is_offered
from petsc_podrecycle.sequences.peers import tuned_cg


@pytest.mark.skipif(IS_COMPLEX, reason="the reference is real")
@pytest.mark.skipif(not is_offered("mumps"), reason="this PETSc has no MUMPS")
def test_tuned_gamg_bears_empty_rows_on_its_coarsest_level():
    grid = Grid(30, 30)
    modes = np.column_stack([grid.x**i * grid.y**j for i in range(4) for j in range(4)])  # more than nodes
    matrix = sparse_mat(grid.diffusion() + grid.mass(), modes=modes)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = configured(PETSc.KSP().create(), tuned_cg(("mumps",)).options)
    ksp.setOperators(matrix)
    ksp.solve(to_vec(matrix, grid.spot(0)), matrix.createVecRight())
    coarsest, _ = ksp.getPC().getMGCoarseSolve().getOperators()
    assert ksp.getConvergedReason() > 0 and not coarsest.getDiagonal().array.all()
