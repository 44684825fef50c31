"""The paper's theorems, as properties of our POD and our solver on small random SPD sequences."""

import numpy as np
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.linalg import cond, norm, pinv
from problems import Solver

from petsc_podrecycle.truncation.eigensolvers import Lapack
from petsc_podrecycle.truncation.pod import pod, snapshot_weights
from petsc_podrecycle.truncation.whitening import whiten

N, SNAPSHOTS, OUTPUTS = 24, 8, 10
SLACK = 1 + 1e-9


def seeded(test):
    strategies = st.integers(0, 2**32 - 1).map(np.random.default_rng), st.integers(1, SNAPSHOTS - 1)
    return settings(max_examples=60, derandomize=True, deadline=None, database=None)(given(*strategies)(test))


def spd(random):
    factor = random.standard_normal((N, N))
    return factor @ factor.T / N + 0.05 * np.eye(N)


def nearby(matrix, random):
    return matrix + 10 ** random.uniform(-6, -1) * spd(random)


def projector(factor, basis):
    """Onto the basis, in the seminorm ‖factor · x‖."""
    return basis @ pinv(factor @ basis) @ factor


def pod_basis(snapshots, weights, matrix, size, output=None):
    whitening = whiten(snapshots.T @ matrix @ snapshots)
    back = snapshots @ whitening.inverse_factor
    return (
        back
        @ pod(whitening.factor * weights, Lapack(), None if output is None else output @ back).columns[
            :, :size
        ]
    )


def pod_term(factor, snapshots, basis):
    """√z · √(Σ ‖sᵢ − P sᵢ‖²): the only part of the two bounds that depends on the subspace."""
    return np.sqrt(SNAPSHOTS) * norm(factor @ (snapshots - projector(factor, basis) @ snapshots))


def check_pod_bound(random, size, output):
    matrix, snapshots, exact = spd(random), random.standard_normal((N, SNAPSHOTS)), random.standard_normal(N)
    exact = exact * 10 ** random.uniform(-4, 0) + snapshots @ random.standard_normal(SNAPSHOTS)
    root = scipy.linalg.cholesky(matrix)
    factor = root if output is None else output
    ideal = pinv(factor @ snapshots) @ factor @ exact
    basis = pod_basis(snapshots, ideal, matrix, size, output)
    galerkin = projector(root, basis) @ exact
    term = pod_term(factor, snapshots * ideal, basis)
    outside = norm(factor @ (exact - snapshots @ ideal))
    mismatch = norm(factor @ (galerkin - projector(factor, basis) @ exact))  # zero in the energy metric
    assert norm(factor @ (exact - galerkin)) <= (term + outside + mismatch) * SLACK
    for distance in (1e-3, 1, 1e3):
        rival = basis + distance * snapshots @ random.standard_normal((SNAPSHOTS, size))
        assert term <= pod_term(factor, snapshots * ideal, rival) * SLACK


@seeded
def test_energy_pod_minimises_a_bound_on_the_energy_error(random, size):
    check_pod_bound(random, size, None)


@seeded
def test_output_pod_minimises_its_term_of_a_bound_on_the_output_error(random, size):
    check_pod_bound(random, size, random.standard_normal((OUTPUTS, N)))


@seeded
def test_the_printed_constant_of_the_output_bound_is_infinite(random, size):
    matrix, output = spd(random), random.standard_normal((OUTPUTS, N))
    basis = pod_basis(random.standard_normal((N, SNAPSHOTS)), np.ones(SNAPSHOTS), matrix, size, output)
    unseen = scipy.linalg.null_space(output)
    difference = basis @ basis.T @ matrix - projector(output, basis)  # our basis is A-orthonormal
    assert norm(difference @ basis) < 1e-8
    assert norm(output @ unseen) < 1e-12 and norm(output @ difference @ unseen) > 1e-2


@seeded
def test_bound_on_the_difference_of_weights(random, _):
    old, old_solution = spd(random), random.standard_normal(N)
    solver = Solver("no_truncation", rtol=0.05)
    solver.converges(old, old @ old_solution)
    snapshots, weights = solver.basis.real, snapshot_weights(solver.space.history, "previous").real
    solution = old_solution + 10 ** random.uniform(-6, 0) * random.standard_normal(N)
    old_projector = projector(scipy.linalg.cholesky(old), snapshots)
    for factor in (scipy.linalg.cholesky(nearby(old, random)), random.standard_normal((OUTPUTS, N))):
        new_projector = projector(factor, snapshots)
        difference = pinv(snapshots) @ new_projector @ solution - weights
        bound = norm(new_projector - old_projector, 2) * norm(solution)
        bound += norm(old_projector, 2) * norm(solution - old_solution)
        assert norm(difference) <= bound / norm(snapshots, -2) * SLACK


@seeded
def test_bound_on_the_distance_between_pod_subspaces(random, size):
    metric, snapshots, ideal = (
        spd(random),
        random.standard_normal((N, SNAPSHOTS)),
        random.lognormal(0, 0.3, SNAPSHOTS),
    )
    ideal_metric = nearby(metric, random)
    weights = ideal * (1 + 10 ** random.uniform(-6, -1) * random.standard_normal(SNAPSHOTS))
    values, vectors = np.linalg.eigh((snapshots * weights).T @ metric @ (snapshots * weights))
    ideal_values = np.linalg.eigvalsh((snapshots * ideal).T @ ideal_metric @ (snapshots * ideal))
    gap = values[-size] - ideal_values[-size - 1]
    assume(gap > 0)  # strongly separated, where the gap is the separation
    of_weights = norm(
        ((weights**2 - ideal**2) / ideal)[:, None] * (snapshots.T @ metric @ snapshots) * ideal, 2
    )
    of_metric = norm(ideal_metric - metric, 2) * norm(snapshots * ideal, 2) ** 2
    bound = (
        cond(snapshots * ideal)
        * cond((weights / ideal)[:, None] * vectors[:, -size:])
        * (of_weights + of_metric)
        / gap
    )
    bases = pod_basis(snapshots, weights, metric, size), pod_basis(snapshots, ideal, ideal_metric, size)
    assert np.sin(scipy.linalg.subspace_angles(*bases).max()) <= bound * SLACK


@seeded
def test_bound_on_the_reduced_matrix(random, size):
    exact_inner = {"preset": "pod_stage2", "direct": 1, "stage2_tol": 0, "inner_tol": 0}
    solver = Solver(rtol=0.2, keep=size, max_vectors=14, **(exact_inner if size % 2 else {"preset": "pod"}))
    matrix, bound, truncations = spd(random), 0, 0
    for _ in range(6):
        solver.converges(matrix, random.standard_normal(N))
        if solver.report.truncations > truncations:
            bound, truncations = 0, solver.report.truncations
        basis, previous, matrix = solver.basis, matrix, nearby(matrix, random)
        bound += norm(basis, 2) ** 2 * norm(matrix - previous, 2)
        assert norm(basis.conj().T @ matrix @ basis - np.eye(basis.shape[1]), 2) <= bound + 1e-9
