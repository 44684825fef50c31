"""The model problems are what they claim to be."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import skfem
from launching import ROOT, python
from petsc4py import PETSc
from skfem.models.elasticity import linear_elasticity

from benchmarks.peers import INDEFINITE, MODELS
from petsc_podrecycle.cli.apart import race_apart
from petsc_podrecycle.models.elasticity import apply_elements, linear_stiffness, neo_hookean
from petsc_podrecycle.models.ibeam import beam_mesh
from petsc_podrecycle.models.solid import Solid, voxel_mesh
from petsc_podrecycle.sequences.contender import CG, Contender
from petsc_podrecycle.sequences.race import race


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


@pytest.mark.parametrize("name", MODELS)
def test_each_model_gives_distinct_symmetric_systems(name):
    if name == "quadratic_beam":
        pytest.importorskip("dolfinx", minversion="0.7")
    solutions, least = [], []
    for system in MODELS[name](
        0.25 if name in INDEFINITE else 0.12,
        count={"plane_plasticity": 14, "rubber": 12, "buckling": 25}.get(name, 5),
    ):
        dense = system.matrix[:, :]
        np.testing.assert_allclose(dense, dense.T, atol=1e-12 * abs(dense).max())
        least.append(np.linalg.eigvalsh(dense)[0])
        solutions.append(np.linalg.solve(dense, system.rhs.array))
        system.solution.array[:] = solutions[-1]
    assert (min(least) < 0) == (name in INDEFINITE)
    assert np.linalg.matrix_rank(np.array([x / np.linalg.norm(x) for x in solutions]), 1e-6) >= 4


def test_each_solver_drives_its_own_run_of_a_model():
    model = partial(MODELS["ibeam"], 0.12, count=6)
    field = [CG, Contender("loose", {**CG.options, "ksp_rtol": 0.3}), replace(CG, name="brief", systems=2)]
    apart = race_apart(model, field, {})

    assert [r.iterations for r in apart] == [race(model(), [c], {})[0].iterations[: c.systems] for c in field]
    assert apart[1].iterations != race(model(), field, {})[1].iterations


@pytest.mark.parametrize(
    ("module", "flags"),
    [
        ("wide", ["--sequences", "buckling", "shell"]),
        ("parts", ["--sequences", "rubber", "--systems", "5"]),
        ("large", ["--sequences", "plane"]),
    ],
)
def test_the_benchmarks_run_in_small(module, flags):
    lines = python("-m", f"benchmarks.{module}", *flags, "--size", "0.25", cwd=ROOT).stdout.splitlines()
    assert sum(line.startswith("| ") for line in lines) == 2 + (1 if module == "parts" else 2) and not any(
        word in lines[-1] for word in ("nan", "failed")
    )
