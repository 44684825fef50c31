"""The memory budgets: the least that an error names is enough, and the measured peak keeps to it."""

import re
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from elements import Body
from grids import Grid, clamped, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver, raises, to_vec

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.direct.packages import Form, package_for
from petsc_podrecycle.sequences.memory_meter import MemoryMeter
from petsc_podrecycle.space.block import Block

real = pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")


def system(kind):
    if kind in ("scalar", "plane", "by component"):
        grid = Grid(400, 150 if kind != "scalar" else 300)
        if kind == "scalar":
            return clamped(grid.diffusion(), grid.left), {}
        entries, modes = clamped(grid.elasticity(), np.repeat(grid.left, 2)), grid.rigid_body_modes()
        order = np.arange(len(modes)).reshape(-1, 2).T.ravel()
        return (
            (entries, {"block": 2, "modes": modes})
            if kind == "plane"
            else (entries[order][:, order], {"modes": modes[order]})
        )
    body = Body(kind, *((40, 16, 16) if "1" in kind else (16, 7, 7)))
    return body.matrix, {"block": 3, "modes": body.modes}


def least_budget(solver, matrix, option):
    with raises(MemoryError, match=f"-{option} 1 is too small: this system needs"):
        try:
            solver.solve(matrix, np.ones(matrix.getSize()[0]))
        except Exception as error:
            message = str(error.__cause__ or error)
            raise
    (least,) = set(WORLD.allgather(int(re.search(r"needs (\d+) MB", message)[1])))
    return least


def peak_of(solver, matrix, solves=4):
    """In MB on the neediest rank, over changing matrices with unrelated loads."""
    meter, random = MemoryMeter(), np.random.default_rng(0)
    solver.ksp.setOperators(matrix)
    for _ in range(solves):
        matrix.scale(2.0)
        rhs = to_vec(matrix, random.standard_normal(matrix.getSize()[0]))
        solution = rhs.copy()
        with meter.watching():
            solver.ksp.solve(rhs, solution)
        assert solver.ksp.getConvergedReason() > 0 and (matrix * solution - rhs).norm() < 1.01e-6 * rhs.norm()
    return max(WORLD.allgather(meter.peak)) / 1e6


@real
@pytest.mark.parametrize(
    "kind",
    [
        "scalar",
        "plane",
        pytest.param("by component", marks=pytest.mark.ranks),
        "P1 tetrahedra",
        "P2 tetrahedra",
    ],
)
def test_the_peak_keeps_to_the_budget(kind):
    entries, layout = system(kind)
    matrix = sparse_mat(entries, **layout)
    least = least_budget(Solver(pc=RecycledGAMG(), memory=1), matrix, "ksp_podrecycle_memory")
    for budget in (least, 2 * least):
        solver = Solver(pc=RecycledGAMG(), memory=budget, rtol=1e-6)
        peak = peak_of(solver, matrix)
        print(kind, budget, peak)
        assert peak < 1.1 * budget
        solver.ksp.destroy()
    assert peak > 0.3 * least


def laplacian(side, weights=(1, 1)):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    return reduce(sp.kronsum, [weight * line for weight in weights]).tocsr()


def with_links(entries, first, second):
    links = sp.csr_matrix((np.ones(len(first)), (first, second)), entries.shape)
    return (entries + sp.diags((links + links.T) @ np.ones(entries.shape[0])) - links - links.T).tocsr()


def awkward(kind):
    """A matrix whose coarse levels no forecast from its size foresees."""
    random, size = np.random.default_rng(0), 200**2
    if kind == "anisotropic":
        return laplacian(40, (1, 0.1, 0.01))
    if kind == "spiders":
        return with_links(
            laplacian(200), random.integers(size, size=40).repeat(400), random.integers(size, size=16000)
        )
    if kind == "random links":
        return with_links(laplacian(200), *random.integers(size, size=(2, size)))
    order = random.permutation(36**3)
    return laplacian(36, (1, 1, 1))[order][:, order]


def assert_keeps_to_a_named_budget(matrix):
    """A set-up that counts more than was forecast names a larger budget, before it exceeds this one."""
    budget = 1
    for _ in range(6):
        solver = Solver(pc=RecycledGAMG(), memory=budget, rtol=1e-6)
        try:
            assert peak_of(solver, matrix, solves=2) < 1.1 * budget
            return
        except (MemoryError, PETSc.Error) as error:
            budget = int(re.search(r"needs (\d+) MB", str(error.__cause__ or error))[1])
        finally:
            solver.ksp.destroy()
    pytest.fail("no budget that is named will do")


@real
@pytest.mark.parametrize("kind", ["anisotropic", "spiders", "random links", "shuffled"])
@pytest.mark.ranks
def test_an_awkward_pattern_is_counted_before_it_is_allocated(kind):
    assert_keeps_to_a_named_budget(sparse_mat(awkward(kind)))


@real
def test_the_first_budget_that_is_named_allows_for_gamgs_coarsening():
    matrix = sparse_mat(sp.kron(laplacian(100), sp.eye(3), "csr"), block=3)
    least = least_budget(Solver(pc=RecycledGAMG(), memory=1), matrix, "ksp_podrecycle_memory")
    assert peak_of(Solver(pc=RecycledGAMG(), memory=least, rtol=1e-6), matrix) < 1.1 * least


@real
@pytest.mark.parametrize("weights", [(1, 0.01, 0.01), (1, 0.1, 0.1), (1, 1, 0.01)])
def test_anisotropy_takes_little_more_memory_and_few_more_iterations(weights):
    solvers = [Solver(pc=RecycledGAMG(factor="never"), rtol=1e-6) for _ in range(2)]
    usual, peak = (peak_of(s, sparse_mat(laplacian(40, w)), 1) for s, w in zip(solvers, [(1, 1, 1), weights]))
    assert peak < 3 * usual and solvers[1].ksp.its < 2 * solvers[0].ksp.its


@real
def test_links_between_random_nodes_do_not_fill_the_coarse_levels():
    solver = Solver(pc=RecycledGAMG(factor="never"), rtol=1e-6)
    assert peak_of(solver, sparse_mat(awkward("random links")), 1) < 150 and solver.ksp.its < 30


def alternating(side):
    x, y = np.indices((side, side)).reshape(2, -1) / side
    scales = [sp.diags(10 ** np.exp(-((x - at) ** 2 + (y - at) ** 2) / 0.1)) for at in (0.1, 0.5, 0.9)]
    return [sparse_mat(each @ laplacian(side) @ each) for each in scales]


def peak_over(solver, matrices):
    meter, vectors = MemoryMeter(), matrices[0].createVecs()
    for number, matrix in enumerate(matrices):
        vectors[1].setArray(np.random.default_rng(number).random(vectors[1].getLocalSize()))
        solver.ksp.setOperators(matrix)
        with meter.watching():
            solver.ksp.solve(vectors[1], vectors[0])
        assert solver.ksp.getConvergedReason() > 0
    return max(WORLD.allgather(meter.peak)) / 1e6


@real
@pytest.mark.parametrize("share", [1, 1.7])
@pytest.mark.ranks
def test_alternating_sequences_share_one_budget(share):
    matrices = alternating(350)
    budget = share * least_budget(Solver(pc=RecycledGAMG(), memory=1), matrices[0], "ksp_podrecycle_memory")
    assert peak_over(Solver(pc=RecycledGAMG(), memory=budget, rtol=1e-6), 3 * matrices) < 1.1 * budget


@real
@pytest.mark.ranks
def test_the_factors_of_alternating_sequences_share_factor_memory():
    if not package_for(Form.CHOLESKY, WORLD.size):
        pytest.skip("needs a factor")
    matrices, alone = alternating(120), Solver(pc=RecycledGAMG(factor="always", factor_memory=100), rtol=1e-6)
    peak_over(alone, matrices[:1])
    one = alone.context.summary.peak_megabytes["preconditioner"]
    limit = 1.5 * one * 1e6 / (12 * laplacian(120).nnz)
    solver = Solver(pc=RecycledGAMG(factor="always", factor_memory=limit), rtol=1e-6)
    peak_over(solver, 3 * matrices)
    assert solver.context.summary.methods["multigrid"] > 0 < solver.context.summary.methods["factor"]
    assert any("with those of other sequences" in each for each in solver.context.summary.decisions)


@real
def test_the_space_gives_way_to_a_hierarchy_that_grows():
    size = 300**2
    plain = laplacian(300)
    linked = with_links(plain, *np.random.default_rng(0).integers(size, size=(2, size // 2)))
    matrices = [sparse_mat(plain)] * 12 + [sparse_mat(linked)] * 2
    budget = 184 if WORLD.size == 2 else 260  # three ranks cut most of the links, and need more again
    solver = Solver(pc=RecycledGAMG(factor="never"), memory=budget, rtol=1e-10)
    assert peak_over(solver, matrices) < 1.1 * budget


@real
@pytest.mark.ranks
def test_the_pc_has_a_budget_of_its_own_which_also_rules_out_a_factor():
    entries, layout = system("plane")
    matrix = sparse_mat(entries, **layout)
    least = least_budget(Solver("cg", pc=RecycledGAMG(memory=1)), matrix, "pc_recycledgamg_memory")
    solver = Solver("cg", pc=RecycledGAMG(memory=least, factor="always"), rtol=1e-6)
    assert peak_of(solver, matrix, solves=2) < 1.1 * least and solver.ksp.its > 5


@pytest.mark.ranks
def test_with_another_pc_the_budget_sizes_the_space_and_nothing_is_lost_by_an_error():
    rows = 40_000
    matrix = sparse_mat(sp.diags([-1, 2.01, -1], [-1, 0, 1], (rows, rows)))
    solver = Solver(rtol=1e-6)
    peak_of(solver, matrix, solves=1)
    before = solver.report.space_size
    PETSc.Options()["ksp_podrecycle_memory"] = 1
    solver.ksp.setFromOptions()
    least = least_budget(solver, matrix, "ksp_podrecycle_memory")
    PETSc.Options()["ksp_podrecycle_memory"] = least
    solver.ksp.setFromOptions()
    peak_of(solver, matrix, solves=1)
    assert solver.report.space_size == before > 0 and solver.report.iterations == 0
    assert peak_of(solver, matrix) < 1.1 * least and solver.report.peak_vectors < 45


@pytest.mark.parametrize("is_viewed", [False, True])
def test_a_block_grows_as_it_fills_and_keeps_its_columns(is_viewed):
    block = Block(1000)
    block.resize(50, 2)
    block.array[:] = [1, 2]
    view = block.array[:, 0] if is_viewed else np.ones(1)
    block.reserve(7)
    assert block.array.shape == (1000, 7) and (block.array[:, :2] == [1, 2]).all() and (view == 1).all()
    block.reserve(70)
    assert block.array.shape == (1000, 50) and block.array.flags.f_contiguous
