"""The model problems are what they claim to be."""

import numpy as np
import pytest
import skfem
from petsc4py import PETSc
from skfem.models.elasticity import linear_elasticity

from benchmarks.models.linear import apply_elements, linear_stiffness
from petsc_podrecycle.models.elasticity import neo_hookean
from petsc_podrecycle.models.ibeam import beam_mesh
from petsc_podrecycle.models.solid import Solid, voxel_mesh


@pytest.fixture
def block():
    points, cells = voxel_mesh(np.array([0, 1, 2.5]), np.array([0, 1.0]), np.array([0, 0.3, 1]))
    return Solid(points, cells, np.zeros(points.shape, bool), PETSc.COMM_WORLD)


def test_stiffness_is_scikit_fems(block):
    block.set_matrix(linear_stiffness(block, 2.0, 3.0))
    basis = skfem.Basis(
        skfem.MeshHex(block.points.T, block.cells.T), skfem.ElementVector(skfem.ElementHex1())
    )
    expected = linear_elasticity(2.0, 3.0).assemble(basis).toarray()
    np.testing.assert_allclose(block.system.matrix[:, :], expected, atol=1e-12)


def test_tangent_is_the_derivative_of_the_forces(block):
    state, change = 0.03 * np.random.default_rng(0).standard_normal((2, *block.points.shape))
    ahead, behind = (neo_hookean(block, state + step * change, 2.0, 3.0)[0] for step in (1e-5, -1e-5))
    expected = apply_elements(neo_hookean(block, state, 2.0, 3.0)[1], block.cells, change)
    np.testing.assert_allclose((ahead - behind) / 2e-5, expected, atol=1e-8)


def test_the_beam_has_about_the_papers_size():
    assert beam_mesh(1.0)[0].size == pytest.approx(39411, rel=0.03)
