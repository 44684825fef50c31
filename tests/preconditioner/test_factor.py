"""The kept factor, and the choice between it and multigrid."""

import numpy as np
import pytest
import scipy.sparse as sp
from changing import Changing, membrane
from grids import Grid, buckled, clamped, run_sequence, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Norm, Solver, printed, raises

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.clients import RECYCLED_GAMG, SOLVER
from petsc_podrecycle.direct import packages
from petsc_podrecycle.direct.fill import estimated_entries
from petsc_podrecycle.direct.packages import Form, package_for
from petsc_podrecycle.direct.solver import DirectSolver
from petsc_podrecycle.preconditioner.recycled import multigrid_of

pytestmark = pytest.mark.ranks
PACKAGE = None if IS_COMPLEX else package_for(Form.CHOLESKY, WORLD.size)
can_factor = pytest.mark.skipif(not PACKAGE, reason="needs a real PETSc with CHOLMOD or MUMPS")
GRID = Grid(60, 40)
FIXED = np.repeat(GRID.left, 2)


def plate(time=0.0, contrast=1.0):
    stiffness = GRID.elasticity(1 + contrast * GRID.spot(time, on_cells=True))
    return clamped(stiffness, FIXED), np.tile([0.1 + time, -1], GRID.size) * ~FIXED


def brick(*sides):
    """Trilinear elements for −Δu + u / 100."""
    stiff, mass = ([sp.diags(row, [-1, 0, 1], (n, n)) for n in sides] for row in ([-1.0, 2, -1], [1.0, 4, 1]))
    terms = (
        sp.kron(
            sp.kron(*[stiff[a] if a == axis else mass[a] for a in (0, 1)]), (stiff if axis == 2 else mass)[2]
        )
        for axis in range(4)
    )
    return sum(term * weight for term, weight in zip(terms, (1, 1, 1, 1e-3))).tocsr()


def is_factored(solver):
    return selector(solver).name == "factor"


def selector(solver):
    return multigrid_of(solver.ksp.getPC()).selector


def solves(solver, system, **layout):
    return solver.converges(*system, sparse_mat(system[0], **layout))


def view(solver, capfd):
    solver.ksp.view()
    return printed(capfd)


@can_factor
def test_a_fresh_factor_costs_one_substitution_and_one_product(capfd):
    solver, (entries, rhs) = Solver(pc=RecycledGAMG()), plate()
    matrix = sparse_mat(entries, block=2)
    for load in (rhs, np.cos(np.arange(len(rhs))), rhs):
        assert solver.converges(entries, load, matrix) == 1
        assert (solver.report.matvecs, solver.report.pc_applications, solver.report.space_size) == (1, 1, 0)
    assert (
        not selector(solver).methods["multigrid"].interpolation_builds
        and selector(solver).methods["factor"].factorisations == 1
    )
    assert f"kept factor: Cholesky by {PACKAGE}" in view(solver, capfd)
    assert not matrix.isSymmetricKnown()[0] and not matrix.getOptionsPrefix() and matrix.getRefCount() <= 3


@can_factor
@pytest.mark.parametrize("kind", ["aij", "baij"])
@pytest.mark.parametrize("preset", ["auto", "pod", "cg"])
@pytest.mark.parametrize("pace", [1e-5, 1.0])
def test_a_factor_is_kept_while_the_matrix_drifts_and_renewed_when_it_jumps(pace, preset, kind):
    solver = Solver(preset, pc=RecycledGAMG(factor="always"))
    for step in range(8):
        entries, rhs = plate(pace * step, contrast=5)
        assert solver.converges(entries, rhs, sparse_mat(entries, block=2).convert(kind)) <= 4
    factor = selector(solver).methods["factor"]
    assert factor.analyses == 1 and (factor.factorisations <= 2 if pace < 1 else factor.factorisations == 8)


@can_factor
@pytest.mark.parametrize("kind", ["mpiaij", "mpibaij", "mpisbaij"])
def test_a_parallel_type_is_factored_on_any_number_of_ranks(kind):
    solver, matrix = Solver(pc=RecycledGAMG()), Changing(membrane(12, 2), 2, kind)
    assert solver.converges(matrix.entries, np.ones(matrix.size), matrix.mat) == 1


@can_factor
def test_a_change_that_the_diagonal_does_not_show_renews_the_factor():
    solver, (entries, rhs) = Solver(pc=RecycledGAMG()), plate()
    solves(solver, (entries, rhs))
    signs = sp.diags(np.where(np.random.default_rng(0).random(len(rhs)) < 0.1, -1.0, 1.0))
    assert solves(solver, ((signs @ entries @ signs).tocsr(), rhs)) == 1
    assert any("misjudge the slow modes" in decision for decision in solver.context.summary.decisions)
    assert solves(solver, (entries, rhs)) == 1


@can_factor
def test_a_new_pattern_gets_a_new_analysis_when_the_factor_is_renewed():
    solver, (entries, rhs) = Solver(pc=RecycledGAMG()), plate()
    spring = sp.csr_matrix(([1.0, -1.0], ([0, 0], [200, len(rhs) - 1])), (1, len(rhs)))
    solves(solver, (entries, rhs))
    assert (
        solves(solver, (entries + 1e-4 * spring.T @ spring, rhs)) <= 4
        and selector(solver).methods["factor"].analyses == 1
    )
    assert (
        solves(solver, (entries + 1e3 * spring.T @ spring, rhs)) == 1
        and selector(solver).methods["factor"].analyses == 2
    )


@can_factor
@pytest.mark.parametrize("norm", ["unpreconditioned", "preconditioned", "natural"])
def test_errors_with_an_old_factor_and_the_same_iterations_in_every_run(norm):
    systems, options = (
        [plate(0.01 * step) for step in range(8)],
        {**SOLVER, **RECYCLED_GAMG, "ksp_norm_type": norm},
    )
    first, second = (run_sequence(systems, {**options, "ksp_rtol": 1e-8}, block=2) for _ in range(2))
    assert first.iterations == second.iterations and max(first.iterations) > 1
    # With an old factor ‖M⁻¹r‖ is about the error's 2-norm, and that error is local.
    assert max(first.errors) < (3e-8 if (norm, WORLD.size) == ("preconditioned", 3) else 1e-8)


@can_factor
def test_a_bulky_body_begins_with_multigrid_until_its_matrix_proves_constant(capfd):
    entries, solver, random = (
        brick(22, 22, 22),
        Solver(pc=RecycledGAMG(factor_memory=20)),
        np.random.default_rng(0),
    )
    matrix, sides = sparse_mat(entries), []
    for number in range(40):
        solver.converges(entries, random.standard_normal(entries.shape[0]), matrix)
        sides.append(is_factored(solver))
        if not number:
            assert "no factor: multigrid looks cheaper" in view(solver, capfd)
    assert (
        sides == sorted(sides)
        and not sides[1]
        and sides[-1]
        and selector(solver).methods["multigrid"].cycle is None
    )


@can_factor
def test_weak_multigrid_is_left_within_the_first_solve():
    entries, random = brick(24, 20, 20), np.random.default_rng(0)
    mixing = sp.eye(entries.shape[0]) + 0.995 * sp.eye(
        entries.shape[0], k=1
    )  # many modes that aggregates miss
    mixing = mixing @ (sp.eye(entries.shape[0]) + 0.9 * sp.eye(entries.shape[0], k=20))
    entries = (mixing.T @ entries @ mixing).tocsr()
    solver = Solver(pc=RecycledGAMG(factor_memory=20))
    solver.converges(
        entries,
        random.standard_normal(entries.shape[0]),
        sparse_mat(entries, modes=np.ones((entries.shape[0], 1))),
    )
    assert solver.iterations > 20 and is_factored(solver)


def estimated_over_analysed_fill(entries):
    matrix = sparse_mat(entries)
    direct = DirectSolver(matrix.getComm(), "test_")
    direct.factor(matrix, Form.CHOLESKY)
    ratio = estimated_entries(matrix, 1, Collectives(WORLD)) / direct.analysis.entries
    direct.close()
    return ratio


@can_factor
@pytest.mark.parametrize("sides", [(90, 90, 2), (18, 18, 18), (200, 6, 6)])
def test_the_estimate_of_the_fill_is_within_a_factor_of_two(sides):
    assert 0.5 < estimated_over_analysed_fill(brick(*sides)) < 2


@can_factor
def test_a_sheet_whose_nodes_are_shuffled_among_the_ranks_is_not_taken_for_dense():
    entries = brick(90, 90, 2)
    order = np.random.default_rng(0).permutation(entries.shape[0])
    assert 0.5 < estimated_over_analysed_fill(entries[order][:, order]) < 3


@can_factor
@pytest.mark.parametrize("wish", ["auto", "always"])
def test_no_factor_is_made_beyond_the_bound_on_memory(wish, capfd):
    solver = Solver(pc=RecycledGAMG(factor=wish, factor_memory=1.5))
    assert solves(solver, plate(), block=2) > 1 and not selector(solver).methods["factor"].factorisations
    said = WORLD.bcast(capfd.readouterr().err)
    assert ("multigrid runs, not a factor" in said) == (wish == "always")
    assert "-pc_recycledgamg_factor_memory is 1.5" in view(solver, capfd)


@can_factor
@pytest.mark.parametrize("is_attached", [True, False])
def test_a_null_space(is_attached):
    entries = GRID.diffusion()
    matrix, solver, rhs = sparse_mat(entries), Solver(pc=RecycledGAMG()), entries @ GRID.spot(0.0)
    if is_attached:
        matrix.setNullSpace(PETSc.NullSpace().create(constant=True))
    assert (solver.converges(entries, rhs, matrix) <= 2) == is_attached == is_factored(solver)
    assert abs(solver.solve(matrix, rhs)).max() < 2


@can_factor
def test_a_factorisation_that_fails_leaves_the_solves_to_multigrid(capfd):
    solver, (entries, rhs) = Solver(pc=RecycledGAMG(factor="always")), plate()
    solver.ksp.setTolerances(max_it=300)
    solver.solve(sparse_mat(buckled(entries, 3), block=2), rhs)
    assert solver.reason < 0 and not is_factored(solver)
    assert "ERROR" not in "".join(capfd.readouterr())
    assert solves(solver, plate(), block=2) == 1


@can_factor
def test_a_solver_that_does_not_iterate_gets_a_fresh_factor():
    options = {**RECYCLED_GAMG, "ksp_type": "preonly", "pc_recycledgamg_factor": "always"}
    assert max(run_sequence([plate(1e-4 * step) for step in range(3)], options).errors) < 1e-10


@can_factor
def test_options_for_gamg_are_said_to_have_no_effect(capfd):
    run_sequence([plate(), plate(1)], {**SOLVER, **RECYCLED_GAMG, "pc_gamg_threshold": 0.01})
    assert WORLD.bcast(capfd.readouterr().err).count("-pc_gamg_threshold has no effect while a factor") == 1


@pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")
def test_without_a_package_auto_stays_with_multigrid_and_always_is_an_error(monkeypatch, capfd):
    monkeypatch.setattr(packages, "PACKAGES", ("none_of_this_name",))
    solver = Solver(pc=RecycledGAMG())
    assert solves(solver, plate(), block=2) > 1 and "no factor: this PETSc lacks" in view(solver, capfd)
    with raises(ValueError, "factor always needs a PETSc with"):
        Solver(pc=RecycledGAMG(factor="always"))


@can_factor
@pytest.mark.parametrize("norm", [Norm.UNPRECONDITIONED, Norm.PRECONDITIONED])
def test_the_users_own_factor_is_renewed_at_once_where_keeping_it_loses(norm):
    solver = Solver(pc="cholesky", pc_refresh="auto")
    solver.ksp.getPC().setFactorSolverType(PACKAGE)
    solver.ksp.setNormType(norm)
    counts = []
    for entries, rhs in map(plate, 0.5 * np.arange(12)):
        solver.solve(sparse_mat(entries), rhs)
        counts.append(solver.iterations * (solver.reason > 0))
    assert counts.count(1) >= 10 and min(counts) > 0
    assert solver.report.pc_applications == 1 + (norm == Norm.PRECONDITIONED) and solver.report.matvecs == 1


@can_factor
def test_the_choice_begins_afresh_after_a_lumped_mass_matrix():
    solver, entries = Solver(pc=RecycledGAMG()), brick(22, 22, 22)
    for matrix, expected in (sp.eye(entries.shape[0], format="csr"), "smoother"), (entries, "multigrid"):
        solves(solver, (matrix, np.ones(entries.shape[0])))
        assert selector(solver).name == expected


@can_factor
@pytest.mark.parametrize("cells", [40, 110])
def test_under_another_solver_only_a_large_plane_problem_begins_with_a_factor(cells):
    grid, solver = Grid(cells, cells), Solver("cg", pc=RecycledGAMG())
    assert (solves(solver, (clamped(grid.diffusion(), grid.left), grid.spot(0.0))) == 1) == (cells > 100)


@can_factor
@pytest.mark.parametrize("factor", ["always", "never"])
def test_an_active_set_whose_columns_are_kept_may_grow_and_shrink(factor):
    (matrix, rhs), systems = plate(), []
    for share in (0, 0.01, 0.02, 0.03, 0.01, 0):
        is_held = np.random.default_rng(0).random(len(rhs)) < share
        systems.append((sp.diags(1.0 * ~is_held) @ matrix + sp.diags(is_held * matrix.diagonal()), rhs))
    run = run_sequence(
        systems, {**SOLVER, **RECYCLED_GAMG, "pc_recycledgamg_factor": factor, "ksp_rtol": 1e-8}
    )
    assert min(run.reasons) > 0 and max(run.errors) < 1e-6 and max(run.iterations) < 100
