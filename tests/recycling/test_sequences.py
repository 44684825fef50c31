"""Several sequences through one KSP, changing unknowns, and the estimates of the spectrum."""

import numpy as np
import pytest
import scipy.linalg
from grids import Grid, clamped, run_sequence
from problems import IS_COMPLEX, WORLD, Solver, diffusion, noise, raises, sequence, to_mat, to_vec

from petsc_podrecycle.clients import RECYCLED_GAMG, SOLVER

pytestmark = [pytest.mark.ranks, pytest.mark.builds]
real = pytest.mark.skipif(IS_COMPLEX, reason="the reference is real")
GRID = Grid(30, 30)


def field(fixed, start, contrast, scale):
    matrices = (
        scale * GRID.diffusion(1 + contrast * GRID.spot(a, on_cells=True))
        for a in start + 0.05 * np.arange(12)
    )
    return [
        (clamped(matrix, fixed), ~fixed * GRID.spot(start + 0.05 * step))
        for step, matrix in enumerate(matrices)
    ]


FIELDS = field(GRID.left, 0, 1, 1), field(GRID.right, 3, 50, 1e-3), field(GRID.y == 0, 1.5, 5, 7)


def interleaved(count):
    return [system for systems in zip(*FIELDS[:count]) for system in systems]


@real
@pytest.mark.parametrize("pc", [{"pc_type": "bjacobi"}, RECYCLED_GAMG], ids=["bjacobi", "recycled"])
@pytest.mark.parametrize("count", [2, 3])
def test_interleaved_sequences_gain_as_if_each_had_its_own_ksp(count, pc):
    options = {**SOLVER, **pc, "ksp_rtol": 1e-8}
    apart = sum(sum(run_sequence(systems, options).iterations) for systems in FIELDS[:count])
    mixed = run_sequence(interleaved(count), options)
    assert max(mixed.residuals) <= 1e-8 and sum(mixed.iterations) <= 1.2 * apart
    assert max(report.peak_vectors for report in mixed.reports) <= 250


@real
def test_keeping_the_pc_costs_interleaved_sequences_nothing():
    options = {**SOLVER, "pc_type": "bjacobi", "ksp_rtol": 1e-8}
    always, auto = (
        run_sequence(interleaved(2), {**options, "ksp_podrecycle_pc_refresh": r}) for r in ("always", "auto")
    )
    assert sum(auto.iterations) <= sum(always.iterations) and not any(
        "does not pay" in note for note in auto.notes
    )


@pytest.mark.parametrize("is_symmetric", [True, False] if IS_COMPLEX else [True])
def test_a_transposed_solve_reuses_the_images_if_the_matrix_is_its_own_transpose(is_symmetric):
    dense = diffusion(floating=True) + np.eye(144) / 100 if is_symmetric else diffusion()
    solver, matrix, random = Solver(keep=20), to_mat(dense), np.random.default_rng(0)
    solver.converges(dense, noise(random, 144), matrix)
    solver.ksp.solveTranspose(to_vec(matrix, noise(random, 144)), matrix.createVecRight())
    assert solver.report.reason > 0
    assert solver.report.matvecs == solver.report.iterations + 2 + 20 * (not is_symmetric)


def test_transfer_maps_the_basis_and_survives_a_reset():
    (dense, rhs), (later, later_rhs) = sequence(2)
    selection, solver = np.eye(144)[np.arange(144) != 100], Solver()
    solver.context.transfer(to_mat(selection))  # nothing to carry yet
    solver.converges(dense, rhs)
    before = solver.basis
    solver.context.transfer(to_mat(selection))
    solver.ksp.reset()
    np.testing.assert_array_equal(solver.basis, selection @ before)
    smaller = selection @ later @ selection.T, selection @ later_rhs
    assert solver.converges(*smaller) < 0.7 * Solver("cg").converges(*smaller) and not solver.report.notes
    solver.ksp.reset()
    assert solver.space.size == 0


def test_a_transfer_of_the_wrong_shape_leaves_the_space_whole():
    solver, system = Solver(), next(sequence())
    solver.converges(*system)
    before = solver.basis
    with raises(ValueError, match="P is 144 x 100, but the space has 144 unknowns"):
        solver.context.transfer(to_mat(np.eye(144, 100)))
    with raises(TypeError, match="needs a PETSc Mat"):
        solver.context.transfer(np.eye(144))
    if WORLD.size > 1:
        with raises(ValueError, match="columns are distributed"):
            solver.context.transfer(to_mat(np.eye(144), counts=[144] + [0] * (WORLD.size - 1)))
    np.testing.assert_array_equal(solver.basis, before)
    assert solver.converges(*system) == 0


@pytest.mark.parametrize("preset", ["auto", "pod"])
def test_the_estimates_are_those_of_the_dense_operators(preset):
    solver, random = Solver(preset, keep=10, max_vectors=40), np.random.default_rng(0)
    for step in range(3):
        dense = diffusion(time=0.02 * step)
        basis, mass = solver.basis if step else np.zeros((144, 0)), np.diag(np.diag(dense))
        solver.converges(dense, noise(random, 144))
        images = dense @ basis
        deflated = dense - images @ np.linalg.solve(basis.conj().T @ images, images.conj().T)
        whole, rest = (scipy.linalg.eigvalsh(each, mass) for each in (dense, deflated))
        report = solver.report
        assert report.eigenvalues == pytest.approx(whole[[0, -1]], rel=0.1)
        assert report.deflated_eigenvalues == pytest.approx(rest[[basis.shape[1], -1]], rel=0.1)
        assert f"condition {report.condition:.3g}, with the space {report.deflated_condition:.3g}" in str(
            report
        )
    assert report.deflated_condition < report.condition / 2
