"""Each kernel against SciPy."""

from contextlib import ExitStack

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from grids import sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, dense_of, gathered

from petsc_podrecycle.amg import aggregation
from petsc_podrecycle.amg.aggregation import smoothed_aggregation
from petsc_podrecycle.amg.interpolation import Interpolation
from petsc_podrecycle.amg.prolongator import Prolongator
from petsc_podrecycle.amg.smoother import COVERED, Smoother
from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.backend.csr import local_rows
from petsc_podrecycle.matrix.assembly import AijForm
from petsc_podrecycle.matrix.inspection import asymmetry, random_pair
from petsc_podrecycle.matrix.program import Program, kernel
from petsc_podrecycle.matrix.symmetric_blocks import DEFINITE, BlockCopy
from petsc_podrecycle.matrix.tally import Tally

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.builds,
    pytest.mark.skipif(IS_COMPLEX, reason="the kernels are real"),
    pytest.mark.parametrize("size", [1, 2, 3, 6]),
]
NODES = 23


def random_matrix(size, ragged=False):
    random = np.random.default_rng(size)
    kept = np.kron(random.random((NODES, NODES)) < 0.15, np.ones((size, size)))
    kept *= random.random(kept.shape) < (0.8 if ragged else 1)
    half = random.standard_normal(kept.shape) * (kept + np.kron(np.eye(NODES), np.ones((size, size))) > 0)
    return half + half.T + np.diag(abs(half + half.T).sum(axis=1))


@pytest.fixture
def load():
    def half_of(dense, size, kind="aij"):
        matrix = sparse_mat(sp.csr_matrix(dense), block=size)
        matrix = matrix if kind == "aij" else matrix.convert(kind, PETSc.Mat())
        with local_rows(matrix) as rows:
            half = BlockCopy(rows, size, PETSc.COMM_WORLD, cleanup, Tally())
            diagonal = matrix.getDiagonal().array.copy()
            pair, roots = random_pair(len(diagonal), WORLD.rank), np.sqrt(diagonal)
            found = asymmetry(pair, half.load(rows, diagonal, pair / roots) / roots, Collectives(WORLD))
        return half, slice(*matrix.getOwnershipRange()), found, cleanup

    with ExitStack() as cleanup:
        yield half_of


@pytest.mark.parametrize(("kind", "ragged"), [("aij", False), ("aij", True), ("baij", False)])
def test_products(size, kind, ragged, load):
    dense = random_matrix(size, ragged)
    half, mine, asymmetry, _ = load(dense, size, kind)
    columns = np.random.default_rng(0).standard_normal((len(dense), 11))
    own = np.asfortranarray(columns[mine])
    image, images = np.empty(len(own)), np.empty_like(own)
    half.multiply(own[:, 0], image)
    half.multiply_block(own, images)
    assert asymmetry < 1e-14
    np.testing.assert_allclose(gathered(image), dense @ columns[:, 0], atol=1e-12)
    np.testing.assert_allclose(gathered(images), dense @ columns, atol=1e-12)


@pytest.mark.parametrize("node", [1, NODES - 1], ids=["within a rank", "between ranks"])
def test_one_unsymmetric_entry_is_noticed(size, node, load):
    dense = random_matrix(size)
    dense[0, node * size] += 0.01
    assert load(dense, size)[2] > 1e-6


def run(steps, half):
    Program(steps, half.collectives)()


@pytest.mark.parametrize("units", [1, 1e-50, 1e50])
def test_the_two_passes_are_gauss_seidel_around_a_correction(size, units, load):
    dense = units * random_matrix(size)
    half, mine, *_ = load(dense, size)
    rank_of = gathered(np.full(mine.stop - mine.start, WORLD.rank))
    node_of, roots, is_local = (
        np.arange(len(dense)) // size,
        np.sqrt(np.diag(dense)),
        rank_of[:, None] == rank_of,
    )
    scaled = abs(dense) / roots / roots[:, None]
    margins = (2 - (scaled * (node_of[:, None] == node_of)).sum(1)).reshape(-1, size).min(1).repeat(size)
    excess = ((scaled * ~is_local).sum(1) - COVERED * margins.clip(0)).clip(0) / 2
    sweep = dense * is_local * (node_of[:, None] >= node_of) + np.diag(roots**2 * excess)
    assert np.linalg.eigvalsh(sweep + sweep.T - dense)[0] > 0  # so the sweep converges
    rhs, correction = np.random.default_rng(0).standard_normal((2, len(dense))) * [[units], [1]]
    first = scipy.linalg.solve(sweep, rhs)

    smoother, result = Smoother(half), np.empty(mine.stop - mine.start)
    assert smoother.update() == DEFINITE
    on_nodes = correction.reshape(-1, size)
    smoother.correction[:, :size] = np.vstack(
        [on_nodes[half.first :][: half.nodes], on_nodes[half.ghost_numbers]]
    )
    seen = half.padded_vector()
    look = kernel("add", seen.size, seen, 1, smoother.residual, seen)
    run(smoother.steps(rhs[mine], result, [look]), half)
    residual = np.zeros((NODES, size))
    residual[np.append(half.first + np.arange(half.nodes), half.ghost_numbers)] = seen[:, :size]
    np.testing.assert_allclose(WORLD.allreduce(residual).ravel(), rhs - dense @ first, atol=1e-6 * units)
    expected = first + correction + scipy.linalg.solve(sweep.T, rhs - dense @ (first + correction))
    np.testing.assert_allclose(gathered(result), expected, atol=1e-6)


def as_mat(weights, mine, width):
    rows = sp.csr_matrix(weights)[mine].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(
        ((rows.shape[0], weights.shape[0]), (PETSc.DECIDE, weights.shape[1])), (1, width), csr=csr
    )


def coarse_matrix(interpolation):
    return dense_of(AijForm(interpolation.galerkin.coarse, is_upper=False).assembled(PETSc.COMM_WORLD))


@pytest.mark.parametrize("width", [1, 2, 3, 6])
@pytest.mark.parametrize("coarse", [2, 7], ids=["a rank may own none", "seven"])
def test_restriction_interpolation_and_galerkin_product(size, width, coarse, load):
    dense, random = random_matrix(size), np.random.default_rng(1)
    half, mine, _, cleanup = load(dense, size)
    weights = sp.random(len(dense), coarse * width, 0.2, "csr", np.float32, 1).astype(float)
    given = as_mat(weights, mine, width)
    interpolation = Interpolation(Prolongator.of_mat(given, size), half, cleanup)
    fine, padded = random.standard_normal(len(dense)), half.padded_vector()

    padded[: half.nodes, :size] = fine[mine].reshape(-1, size)
    run(interpolation.restriction_steps(padded), half)
    np.testing.assert_allclose(gathered(interpolation.rhs), weights.T @ fine, atol=1e-12)
    interpolation.solution[:] = interpolation.rhs
    run(interpolation.interpolation_steps(padded), half)
    np.testing.assert_allclose(
        gathered(padded[: half.nodes, :size].ravel()), weights @ (weights.T @ fine), atol=1e-12
    )
    on_ghosts = (weights @ (weights.T @ fine)).reshape(-1, size)[half.ghost_numbers]
    np.testing.assert_allclose(padded[half.nodes :, :size], on_ghosts, atol=1e-12)
    interpolation.update(None)
    expected = dense_of(
        sparse_mat(sp.csr_matrix(dense), block=size).transposeMatMult(given).transposeMatMult(given)
    )
    product, is_empty = coarse_matrix(interpolation), np.diag(weights.getnnz(axis=0) == 0)
    assert (product[is_empty] > 0).all()
    np.testing.assert_allclose(product * ~is_empty, weights.T @ dense @ weights, atol=1e-11)
    np.testing.assert_allclose(product * ~is_empty, expected, atol=1e-11)


def chain(size, stiffness):
    """A line of nodes with springs between, and one to the ground."""
    steps = sp.diags([1.0, -1.0], [0, -1], (len(stiffness),) * 2)
    return sp.kron(steps.T @ sp.diags(stiffness) @ steps, np.eye(size) + 0.1).toarray()


@pytest.mark.parametrize("changed", [3, 30, 59])
def test_a_local_change_updates_only_the_coarse_rows_that_it_reaches(size, changed, load):
    stiffness = np.ones(60)
    half, mine, _, cleanup = load(chain(size, stiffness), size)
    prolongator, _ = smoothed_aggregation(half, np.tile(np.eye(size), (half.nodes, 1)), None)
    interpolation, before = Interpolation(prolongator, half, cleanup), half.fingerprint
    interpolation.update(None)
    stiffness[changed] = 5
    matrix = sparse_mat(sp.csr_matrix(chain(size, stiffness)), block=size)
    with local_rows(matrix) as rows:
        half.load(rows, matrix.getDiagonal().array.copy())
    marks = interpolation.update((half.fingerprint != before).reshape(-1, size).any(axis=1))
    partly, share = coarse_matrix(interpolation), interpolation.galerkin.share
    interpolation.update(None)
    np.testing.assert_allclose(partly, coarse_matrix(interpolation), atol=1e-12)
    assert 0 < share < 0.4 and 0 < gathered(marks).sum() <= 5


@pytest.mark.parametrize("threshold", [0, None], ids=["all links", "strong links"])
@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_the_prolongator_is_one_damped_jacobi_step_on_the_relaxed_modes(size, count, threshold, load):
    """A weak link moves to the node's own aggregate, which can take it if it has an unknown for each mode."""
    dense = random_matrix(size)
    half, mine, _, cleanup = load(dense, size)
    modes = np.random.default_rng(2).standard_normal((len(dense), count))
    jacobi = np.linalg.solve(dense * np.kron(np.eye(NODES), np.ones((size, size))), dense)
    greatest = aggregation._greatest_eigenvalue(half, np.linalg.inv(half.diagonal))
    assert 0.9 < greatest / np.linalg.eigvals(jacobi).real.max() < 1 + 1e-12
    prolongator, coarse_modes = smoothed_aggregation(half, modes[mine], threshold)
    members, is_exact = prolongator.tentative, np.ones(half.nodes, bool)
    if threshold is None:
        is_exact[members.row_of_each] = size * np.bincount(members.columns)[members.columns] >= count
    rows = gathered(is_exact.repeat(size))
    assert rows.any() or count > 3 * size
    interpolation, padded = Interpolation(prolongator, half, cleanup), half.padded_vector()
    expected = modes - jacobi @ modes
    expected -= aggregation.DAMPING / greatest * jacobi @ expected
    for coarse, fine in zip(coarse_modes.T, expected.T):
        interpolation.solution[:] = coarse
        run(interpolation.interpolation_steps(padded), half)
        np.testing.assert_allclose(gathered(padded[: half.nodes, :size].ravel())[rows], fine[rows], atol=1e-6)
