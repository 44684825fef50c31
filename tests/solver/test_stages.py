"""Each stage and each truncation against a dense reference."""

import numpy as np
import pytest
import scipy.linalg
from petsc4py import PETSc
from problems import (
    ALL_PRESETS,
    RECYCLING_PRESETS,
    CountingJacobi,
    Solver,
    diffusion,
    noise,
    sequence,
    to_mat,
)

pytestmark = [pytest.mark.ranks, pytest.mark.builds]


def galerkin(dense, rhs, basis):
    return basis @ np.linalg.solve(basis.conj().T @ dense @ basis, basis.conj().T @ rhs)


def angle(left, right):
    return scipy.linalg.subspace_angles(left, right).max()


@pytest.mark.parametrize("preset", ALL_PRESETS)
def test_first_solve_follows_cg(preset):
    dense, rhs = next(sequence())
    iterates = {}
    for name in ("cg", preset):
        solver, iterates[name] = Solver(name), []
        solver.ksp.setMonitor(
            lambda ksp, *_, name=name: iterates[name].append(ksp.buildSolution().array.copy())
        )
        solver.converges(dense, rhs)
    np.testing.assert_allclose(iterates[preset][:25], iterates["cg"][:25], atol=1e-9)
    assert abs(len(iterates[preset]) - len(iterates["cg"])) <= 2


@pytest.mark.parametrize(("preset", "direct"), [("pod", 20), ("pod_stage2", 5)])
def test_stages_1_and_2_are_galerkin_solutions(preset, direct):
    (first, second) = sequence(2, pace=0.3)
    solver = Solver(preset, keep=20, max_vectors=20, stage2_tol=0)
    solver.converges(*first)
    solver.space.last_growth = 0  # no shortcut W = Y
    dense, rhs = second
    basis = solver.basis
    solver.converges(dense, rhs)
    for reported, columns in ((solver.report.stage1_residual, direct), (solver.report.stage2_residual, 20)):
        assert reported == pytest.approx(
            np.linalg.norm(rhs - dense @ galerkin(dense, rhs, basis[:, :columns]))
        )
    assert (solver.report.reduced_iterations > 0) == (direct < 20)


@pytest.mark.parametrize("orthogonalization", ["cg", "full"])
@pytest.mark.parametrize("options", [{}, {"direct": 3, "inner": True, "stage2_tol": 0, "inner_tol": 0}])
def test_stage_3_minimises_over_the_space_and_the_deflated_krylov_space(orthogonalization, options):
    (first, (dense, rhs)) = sequence(2, pace=0.3)
    solver = Solver("pod", keep=12, max_vectors=40, orthogonalization=orthogonalization, **options)
    solver.converges(*first)
    solver.space.last_growth = 0
    basis = solver.basis
    solver.ksp.setTolerances(max_it=6)
    solution = solver.solve(dense, rhs)
    for _ in range(6):
        direction = (rhs - dense @ galerkin(dense, rhs, basis)) / np.diag(dense)
        basis = np.column_stack([basis, direction / np.linalg.norm(direction)])
    np.testing.assert_allclose(solution, galerkin(dense, rhs, basis), atol=1e-8)


@pytest.mark.parametrize("preset", RECYCLING_PRESETS)
def test_basis_is_a_orthonormal_on_one_matrix(preset):
    dense, random = diffusion(), np.random.default_rng(0)
    solver = Solver(preset, rtol=1e-3, **({} if preset == "no_truncation" else {"max_vectors": 50}))
    for _ in range(3):
        solver.converges(dense, noise(random, len(dense)))
    basis = solver.basis
    np.testing.assert_allclose(basis.conj().T @ dense @ basis, np.eye(basis.shape[1]), atol=1e-3)


def untruncated(systems):
    """Z and each solution's coefficients in it."""
    solver = Solver("no_truncation", rtol=1e-3)
    solutions = [solver.solve(*system) for system in systems]
    return solver.basis, [np.linalg.lstsq(solver.basis, x, rcond=None)[0] for x in solutions]


def truncated(systems, size, **options):
    solver = Solver(rtol=1e-3, max_vectors=size - 1, **options)
    solver.counts(systems)
    assert solver.report.truncations == 1
    return solver


@pytest.mark.parametrize("eigensolver", ["slepc", "lapack"])
@pytest.mark.parametrize("weights", ["rbf", "previous"])
def test_energy_pod_is_the_optimal_subspace(weights, eigensolver):
    systems = list(sequence(2, pace=0.3))
    snapshots, (older, newer) = untruncated(systems)
    solver = truncated(systems, len(newer), preset="pod", keep=6, weights=weights, eigensolver=eigensolver)
    factor = scipy.linalg.cholesky(systems[-1][0])
    left = np.linalg.svd(factor @ snapshots * (newer + (weights == "rbf") * older / 2))[0]
    assert angle(factor @ solver.basis, left[:, :6]) < 1e-7


def test_energy_criteria_set_both_sizes():
    systems = list(sequence(1))
    snapshots, (weights,) = untruncated(systems)
    shares = np.cumsum(np.sort(abs(weights) ** 2)[::-1]) / np.sum(abs(weights) ** 2)
    solver = truncated(
        systems, len(weights), preset="pod", keep=len(weights) - 1, energy=0.99, direct_energy=0.6
    )
    assert solver.space.size == np.searchsorted(shares, 0.99) + 1 < snapshots.shape[1] - 1
    assert solver.space.is_direct.sum() == np.searchsorted(shares, 0.6) + 1


@pytest.mark.parametrize("source", ["aij", "dense", "file"])
@pytest.mark.parametrize("outputs", [4, 200])
def test_output_pod_is_optimal_capped_and_a_orthonormal(source, outputs, folder):
    systems = list(sequence(1))
    dense = systems[0][0]
    snapshots, (weights,) = untruncated(systems)
    functionals = noise(np.random.default_rng(3), outputs, len(dense))
    matrix = to_mat(functionals, "dense" if source == "dense" else "aij")
    if source == "file":
        viewer = PETSc.Viewer().createBinary(str(folder / "C.dat"), "w")
        matrix.view(viewer)
        viewer.destroy()
        matrix = folder / "C.dat"
    basis = truncated(systems, len(weights), preset="pod", keep=6, output_matrix=matrix).basis
    right = np.linalg.svd(functionals @ snapshots * weights)[2][: min(6, outputs)].conj().T
    assert basis.shape == (len(dense), min(6, outputs))
    assert angle(basis, snapshots * weights @ right) < 1e-7
    np.testing.assert_allclose(basis.conj().T @ dense @ basis, np.eye(basis.shape[1]), atol=1e-9)


def test_deflation_keeps_the_smallest_harmonic_ritz_vectors():
    systems = list(sequence(1))
    snapshots, _ = untruncated(systems)
    images = systems[0][0] @ snapshots
    vectors = scipy.linalg.eigh(images.conj().T @ images, snapshots.conj().T @ images)[1]
    solver = truncated(systems, snapshots.shape[1], preset="deflation", keep=5)
    assert angle(solver.basis, snapshots @ vectors[:, :5]) < 1e-7


def test_auto_knows_the_preconditioner_on_its_space_without_applying_it():
    dense, random, jacobi = diffusion(), np.random.default_rng(0), CountingJacobi()
    solver = Solver(pc=jacobi, rtol=1e-4, keep=16, max_vectors=30, orthogonalization="full")
    iterations = sum(solver.converges(dense, noise(random, len(dense))) for _ in range(6))
    assert jacobi.applications == iterations
    basis = solver.basis
    np.testing.assert_allclose(solver.space.pc_gram, basis.conj().T * np.diag(dense) @ basis, atol=1e-5)
    slowest = scipy.linalg.eigvalsh(dense, np.diag(np.diag(dense)))[:2]
    np.testing.assert_allclose(1 / np.linalg.eigvalsh(solver.space.pc_gram)[:-3:-1], slowest, rtol=0.02)


def test_admission_threshold_takes_the_directions_with_a_large_share():
    dense, rhs = next(sequence())
    gammas, rest, direction, previous = [], rhs, 0, np.inf
    solver = Solver("pod_mixed", admit=0.02)
    for _ in range(solver.converges(dense, rhs)):
        rho = np.vdot(rest, rest / np.diag(dense)).real
        direction, previous = rest / np.diag(dense) + rho / previous * direction, rho
        gammas.append(np.vdot(direction, dense @ direction).real)
        rest = rest - rho / gammas[-1] * dense @ direction
    assert list(solver.space.is_direct) == list(np.array(gammas) > 0.02 * sum(gammas))
    assert 0 < solver.space.is_direct.sum() < solver.space.size


def test_a_solve_that_will_truncate_takes_all_of_y_into_stage_1():
    solver = Solver("pod_stage2", keep=20, max_vectors=25)
    solver.counts(sequence(2))
    assert solver.report.truncations == 2
    assert solver.report.reduced_iterations == 0
    assert solver.report.stage1_residual == solver.report.stage2_residual


def test_inner_iteration_matches_the_direct_projection():
    def total(preset, **options):
        return sum(Solver(preset, max_vectors=400, **options).counts(sequence(5, side=20, pace=0.1)))

    assert abs(total("pod_stage2") - total("pod")) <= 3
    assert total("pod_stage2", inner=False) > 1.1 * total("pod")


@pytest.mark.parametrize("preset", ["auto", "pod", "deflation"])
def test_slepc_and_lapack_agree(preset):
    limit = 118 if preset == "auto" else 40
    solvers = [
        Solver(preset, rtol=1e-4, keep=20, max_vectors=limit, eigensolver=name)
        for name in ("slepc", "lapack")
    ]
    counts = [solver.counts(sequence(2)) for solver in solvers]
    assert counts[0] == counts[1]
    assert angle(solvers[0].basis, solvers[1].basis) < 1e-5
