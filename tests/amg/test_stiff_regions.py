"""Where a smoother by nodes fails: stiff ties, thin walls; and where it is enough, under a mass."""

import numpy as np
import pytest
from elements import Body
from grids import MULTIGRID, Grid, clamped, configured, skewed, sparse_mat, tied
from petsc4py import PETSc
from problems import IS_COMPLEX, Solver, dense_of, gathered, to_vec

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.amg import aggregation
from petsc_podrecycle.backend import csr
from petsc_podrecycle.direct.packages import is_offered
from petsc_podrecycle.preconditioner.recycled import multigrid_of

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.builds,
    pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real"),
]
has_factor = pytest.mark.skipif(PETSc.COMM_WORLD.size > 1 and not is_offered("mumps"), reason="needs MUMPS")
GRID = Grid(60, 24)
FIXED, LAYOUT = np.repeat(GRID.left, 2), {"block": 2, "modes": GRID.rigid_body_modes()}
LOAD = np.tile([0.2, -1], GRID.size) * ~FIXED


def with_ties(step, stiffness=1e5, columns=True):
    """Along a line that crosses all ranks, and moves."""
    cells = GRID.cells.reshape(60, 24, 4)[5:55, 4 + 3 * step]
    return clamped(tied(GRID.elasticity(), cells, stiffness, step), FIXED, columns)


def said(solver):
    return "\n".join(multigrid_of(solver.ksp.getPC()).view())


@has_factor
@pytest.mark.parametrize("form", ["aij", "baij", "kept columns", "by component"])
@pytest.mark.parametrize("preset", ["auto", "cg"])
def test_a_stiff_zone_that_moves_is_solved_exactly(preset, form):
    solver, counts = Solver(preset, pc=RecycledGAMG(factor="never"), rtol=1e-5), []
    order = np.arange(len(LOAD)).reshape(-1, 2).T.ravel() if form == "by component" else np.arange(len(LOAD))
    for step in range(5):
        entries = with_ties(step, columns=form != "kept columns")[order][:, order]
        matrix = sparse_mat(entries, block=1 if form == "by component" else 2, modes=LAYOUT["modes"][order])
        counts.append(
            solver.converges(entries, LOAD[order], matrix.convert("baij") if form == "baij" else matrix)
        )
        assert "unknowns, solved exactly" in said(solver)
    assert max(counts) < 70 and np.mean(counts) < 50


@has_factor
def test_a_zone_that_comes_later_is_found_and_one_that_goes_is_dropped():
    solver, regions, counts = Solver(pc=RecycledGAMG(factor="never"), rtol=1e-5), [], []
    for step, stiffness in enumerate([0, 0, 1e5, 1e5, 0, 0]):
        entries = with_ties(0, stiffness)
        counts.append(solver.converges(entries, np.roll(LOAD, step) * ~FIXED, sparse_mat(entries, **LAYOUT)))
        regions.append("stiff region" in said(solver))
    assert regions == [False, False, True, True, False, False] and max(counts) < 70


@has_factor
def test_the_operator_with_a_region_is_symmetric_and_positive_definite():
    grid = Grid(24, 12)
    entries = clamped(tied(grid.elasticity(), grid.cells[100:104], 1e5, 0), np.repeat(grid.left, 2))
    pc, matrix = (
        configured(PETSc.PC().create(), MULTIGRID),
        sparse_mat(entries, block=2, modes=grid.rigid_body_modes()),
    )
    pc.setOperators(matrix)
    result, columns = matrix.createVecRight(), []
    for unit in np.eye(entries.shape[0]):
        pc.apply(to_vec(matrix, unit), result)
        columns.append(gathered(result.array_r))
    assert multigrid_of(pc).selector.method.region.solver
    np.testing.assert_allclose(columns, np.transpose(columns), atol=1e-6 * np.max(columns))
    assert np.linalg.eigvals(np.array(columns) @ entries).real.min() > 0.05


def test_a_healthy_problem_never_looks_for_a_region(monkeypatch):
    monkeypatch.delattr("petsc_podrecycle.preconditioner.kept_region.find_stiff_nodes")
    solver = Solver(pc=RecycledGAMG(factor="never"))
    for step in range(4):
        entries = clamped(GRID.elasticity(1 + GRID.spot(step / 5, on_cells=True)), FIXED)
        assert solver.converges(entries, LOAD, sparse_mat(entries, **LAYOUT)) < 30


def test_a_thin_wall_is_coarsened_through_its_thickness_first(monkeypatch):
    body, counts = Body("Q1 hexahedra", 24, 20, 3, thickness=0.1), []
    for least in (aggregation.LEAST_PULL, 2.0):
        monkeypatch.setattr(aggregation, "LEAST_PULL", least)
        solver = Solver("cg", pc=RecycledGAMG(factor="never"), rtol=1e-5)
        counts.append(
            solver.converges(body.matrix, body.load, sparse_mat(body.matrix, block=3, modes=body.modes))
        )
    assert counts[0] < 0.6 * counts[1]


@pytest.mark.parametrize("preset", ["auto", "cg"])
def test_a_mass_matrix_gets_the_smoother_alone_until_the_stiffness_takes_over(preset):
    solver, grid = Solver(preset, pc=RecycledGAMG(factor="never")), Grid(110, 110)
    for share, method in ((0, "smoother alone"), (1e-5, "smoother alone"), (1, "tuned cycle")):
        entries = grid.mass() + share * grid.diffusion()
        assert solver.converges(entries, grid.spot(share), sparse_mat(entries)) < 20
        assert said(solver).startswith(method)


@pytest.mark.parametrize(("kind", "block"), [("aij", 2), ("baij", 1), ("baij", 2)])
def test_the_rows_of_a_region_are_taken_from_any_storage(kind, block):
    entries = skewed(with_ties(0), 0.1)
    matrix, is_chosen = sparse_mat(entries, block=block), np.random.default_rng(0).random(len(LOAD)) < 0.05
    rows = np.flatnonzero(is_chosen[slice(*matrix.getOwnershipRange())])
    strip = csr.chosen_rows(matrix.convert(kind, PETSc.Mat()), rows)
    assert np.array_equal(dense_of(strip), entries[is_chosen].toarray())
