"""The stopping rule, against PETSc's CG with its own defaults and against a direct solve."""

import differential
import numpy as np
import pytest
import scipy.sparse as sp
from grids import Grid, clamped, configured, exact_solution, newton, run_sequence, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver, diffusion, gathered, sequence, to_mat, to_vec

from petsc_podrecycle.clients import GAMG, SOLVER

pytestmark = [pytest.mark.ranks, pytest.mark.skipif(IS_COMPLEX, reason="the reference is real")]
CG, TIGHT = {"ksp_type": "cg"}, {"ksp_rtol": 1e-8, "ksp_max_it": 500}
IN_CGS_NORM, KEEP = {"ksp_norm_type": "preconditioned"}, {"ksp_podrecycle_pc_refresh": "auto"}
DIRECT = {"pc_type": "cholesky" if WORLD.size == 1 else "redundant"}
GRID = Grid(30, 30)
ENDS, TIMES = GRID.left | GRID.right, 0.1 * np.arange(8)


def moving(time):
    return GRID.diffusion(1 + GRID.spot(time, on_cells=True))


def both(systems, options, **layout):
    cg, ours = (run_sequence(systems, {**kind, **options}, **layout) for kind in (CG, SOLVER))
    assert min(cg.reasons) > 0 and min(ours.reasons) > 0
    assert max(ours.errors) <= max(10 * max(cg.errors), options.get("ksp_rtol", 1e-5))
    return cg, ours


@pytest.mark.parametrize("lineup", differential.LINEUPS)
@pytest.mark.parametrize("seed", range(30 if WORLD.size == 1 else 5))
def test_random_sequences_are_solved_as_well_as_by_cg(seed, lineup):
    outcome = differential.check(seed, lineup)
    assert outcome.fault is None, outcome.description


@pytest.mark.parametrize("norm", [{}, IN_CGS_NORM])
def test_a_stiff_inclusion_leaves_no_rounding_error_in_the_slow_modes(norm):
    grid = Grid(12, 12)
    stiffness, fixed = np.where(grid.spot(1.0, on_cells=True) > 0.2, 1e7, 1), np.repeat(grid.left, 2)
    loads = ~fixed * np.random.default_rng(1).standard_normal((3, len(fixed)))
    matrices = (grid.elasticity(stiffness * (1 + grid.spot(time, on_cells=True))) for time in TIMES)
    systems = [(clamped(matrix, fixed), load) for matrix, load in zip(matrices, loads)]
    cg, ours = both(systems, {"pc_type": "jacobi", "ksp_rtol": 1e-8, **norm})
    assert sum(ours.iterations[1:]) < sum(cg.iterations[1:]) / 2


@pytest.mark.parametrize("guess", [False, True])
def test_unit_rows_beside_tiny_coefficients(guess):
    given = [1e5 * (GRID.left + GRID.right * (2 + time)) for time in TIMES]
    matrices = [1e-12 * moving(time) for time in TIMES]
    systems = [
        (clamped(a, ENDS), np.where(ENDS, g, -a @ g), g if guess else None) for a, g in zip(matrices, given)
    ]
    assert max(both(systems, {**GAMG, **TIGHT})[1].errors) < 1e-5


def penalised(penalty):
    springs = sp.diags(penalty * ENDS)
    return [(moving(t) + springs, GRID.spot(t) / 20 + penalty * GRID.right * (1 + t)) for t in TIMES]


@pytest.mark.parametrize("norm", [{}, IN_CGS_NORM])
@pytest.mark.parametrize("penalty", [1e9, 1e18, 1e30])
def test_penalty_rows_hide_no_error_and_spoil_no_space(penalty, norm):
    cg, ours = both(penalised(penalty), {"pc_type": "bjacobi", **TIGHT, **norm})
    assert sum(ours.iterations) < 0.7 * sum(cg.iterations)


def test_a_kept_pc_hides_no_error_in_rows_that_soften():
    grid = Grid(20, 20)
    springs, damage = 1e15 * grid.left, grid.spot(0, on_cells=True)
    matrices = (grid.diffusion(np.where(damage > 0.6**step, 2e-3, 1)) for step in range(8))
    systems = [(a + sp.diags(springs), springs + np.eye(grid.size)[200 + i]) for i, a in enumerate(matrices)]
    cg, ours = both(systems, {"pc_type": "bjacobi", "ksp_rtol": 1e-3, **KEEP})
    assert max(ours.errors) <= 3 * max(cg.errors)


def test_a_slow_transient_does_not_drift_on_projections():
    matrix = GRID.mass() + 1e-3 * GRID.diffusion()
    sources = [0.01 * GRID.spot(0.02 * step) for step in range(60)]
    exact, errors = np.full(GRID.size, 300.0), []
    for source in sources:
        exact = exact_solution(matrix, GRID.mass() @ (exact + source))
    for kind in (CG, SOLVER):
        ksp, mat, state = configured(PETSc.KSP().create(), {**kind, **GAMG}), sparse_mat(matrix), 300.0
        ksp.setOperators(mat)
        for source in sources:
            x = mat.createVecRight()
            ksp.solve(to_vec(mat, GRID.mass() @ (state + source)), x)
            state = gathered(x.array_r)
        errors.append(abs(state - exact).max())
    assert errors[1] <= 3 * errors[0]


@pytest.mark.parametrize("refresh", [{}, KEEP])
@pytest.mark.parametrize("pc", [DIRECT, GAMG], ids=["direct", "gamg"])
def test_inexact_newton_takes_the_steps_of_cg(pc, refresh):
    cg, ours = (newton({**kind, **pc, "snes_ksp_ew": 1}) for kind in (CG, {**SOLVER, **refresh}))
    assert ours <= 1.1 * cg


def test_matrix_free_newton_converges_below_the_noise_of_its_products():
    cg, ours = (
        newton({**kind, **GAMG, **TIGHT, "snes_mf_operator": 1, "pc_use_amat": 0}) for kind in (CG, SOLVER)
    )
    assert ours <= cg + 1


@pytest.mark.parametrize("length", [400, 800])
def test_a_slender_beam_ends_at_the_floor_and_says_so(length):
    grid = Grid(length, 2)
    fixed, along = np.repeat(grid.left, 2), grid.x[grid.cells].mean(axis=1) / grid.x.max()
    weight = np.tile([0.0, -1.0], grid.size) * ~fixed
    systems = [(clamped(grid.elasticity(1 + 0.02 * step * along), fixed), weight) for step in range(3)]
    cg, ours = both(systems, {**GAMG, "ksp_rtol": 1e-7}, block=2, modes=grid.rigid_body_modes())
    assert ours.iterations[-1] <= 1.1 * cg.iterations[-1] and "rounding floor" in ours.notes[0]
    for (matrix, _), found in zip(systems, ours.residuals):
        floor = np.finfo(float).eps * np.linalg.norm(abs(matrix) @ abs(exact_solution(matrix, weight)))
        assert found * np.linalg.norm(weight) < 3 * floor


def test_a_floating_inclusion_with_a_contrast_of_a_billion():
    weights = np.where(GRID.spot(1.0, on_cells=True) > 0.2, 1e9, 1)
    systems = [(clamped(GRID.diffusion(weights * (1 + t)), ENDS), ~ENDS * GRID.spot(t)) for t in TIMES]
    cg, ours = both(systems, {"pc_type": "bjacobi", "ksp_rtol": 1e-10})
    assert sum(ours.iterations) <= sum(cg.iterations)


def test_a_neumann_load_with_a_small_mean_is_solved_by_least_squares():
    solver = Solver(pc="none", rtol=1e-8)
    for time, (_, rhs) in enumerate(sequence(3)):
        dense, rhs = diffusion(time=time / 50, floating=True), rhs - rhs.mean() + 1e-4
        matrix = to_mat(dense)
        matrix.setNullSpace(PETSc.NullSpace().create(constant=True))
        np.testing.assert_allclose(solver.solve(matrix, rhs), np.linalg.pinv(dense, 1e-12) @ rhs, atol=1e-5)
        assert solver.reason > 0 and "null space" in solver.report.notes[0]


def test_rows_that_the_preconditioned_norm_cannot_see_are_solved_too():
    """An interior-point method lets diagonal entries grow without bound, and multiplies x by them."""
    is_active, barriers = np.random.default_rng(0).random(GRID.size) < 0.3, 10.0 ** np.arange(2, 20, 2)
    systems = [(moving(0) + sp.diags(barrier * is_active), 1 + GRID.spot(0)) for barrier in barriers]
    _, ours = both(systems, {"pc_type": "bjacobi", **TIGHT, **IN_CGS_NORM})
    assert max(ours.residuals) < 1e-4


@pytest.mark.parametrize("norm", [{}, IN_CGS_NORM])
def test_a_repeat_takes_no_step_but_a_near_miss_takes_one(norm):
    matrix, rhs = clamped(moving(0), ENDS), ~ENDS * GRID.spot(0)
    loads = rhs, rhs, 3 * rhs, rhs + 1e-9 * ~ENDS
    ours = run_sequence([(matrix, load) for load in loads], {**SOLVER, "pc_type": "jacobi", **norm})
    assert ours.iterations[1:3] == [0, 0] and ours.iterations[3] >= 1
    drifting = [(matrix + 1e-7 * step * GRID.mass(), rhs) for step in range(3)]
    assert min(run_sequence(drifting, {**SOLVER, "pc_type": "jacobi", **norm}).iterations) >= 1


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 20), reason="-ksp_min_it is from PETSc 3.20")
def test_min_it():
    systems = [(clamped(moving(0), ENDS), ~ENDS * GRID.spot(0))] * 3
    assert min(run_sequence(systems, {**SOLVER, "ksp_min_it": 2}).iterations) == 2


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 19), reason="the option is from PETSc 3.19")
@pytest.mark.parametrize("refresh", [{}, KEEP])
def test_negative_curvature_can_count_as_converged(refresh):
    systems = [(moving(0) + shift * sp.eye(GRID.size), GRID.spot(0)) for shift in (1, -0.01, -0.02)]
    options = {"pc_type": "none", "ksp_converged_neg_curve": 1}
    cg, ours = (run_sequence(systems, {**kind, **options}) for kind in (CG, {**SOLVER, **refresh}))
    assert ours.reasons == cg.reasons and cg.reasons[1:] == [5, 5]


def test_a_tolerance_within_the_noise_is_met_by_going_on_from_the_true_residual():
    systems = [(clamped(moving(time), ENDS), ~ENDS * GRID.spot(time)) for time in TIMES]
    ours = run_sequence(systems, {**SOLVER, "pc_type": "jacobi", "ksp_rtol": 2e-14})
    assert min(ours.reasons) > 0 and max(ours.residuals) < 2.2e-14


@pytest.mark.parametrize("pc", ["jacobi", "redundant"])
@pytest.mark.parametrize("mean", [1e-4, 1])
def test_an_x_that_has_blown_up_does_not_lift_the_floor(mean, pc):
    """The matrix is singular but for rounding, and b is not in its range."""
    load = GRID.spot(0) - GRID.spot(0).mean() + mean
    solver = Solver(pc=pc, rtol=1e-10)
    solver.ksp.setTolerances(divtol=1e300, max_it=2000)
    solver.solve(sparse_mat(moving(0) + 1e-16 * sp.diags(moving(0).diagonal())), load)
    assert solver.reason < 0


@pytest.mark.parametrize("contrast", [1e13, 2e13, 4e13])
def test_a_floor_as_high_as_b_is_no_convergence(contrast):
    weights = np.where(GRID.spot(1.0, on_cells=True) > 0.2, contrast, 1)
    ours = run_sequence(
        [(clamped(GRID.diffusion(weights), ENDS), ~ENDS * GRID.spot(0))], {**SOLVER, **DIRECT}
    )
    assert ours.reasons[0] < 0 or ours.residuals[0] < 0.15


@pytest.mark.skipif(WORLD.size > 1, reason="PCREDUNDANT may follow the matrix by itself")
@pytest.mark.parametrize("norm", [{}, IN_CGS_NORM])
def test_a_kept_factor_overshoots_as_a_fresh_one_does(norm):
    """Inexact Newton gains from that."""
    systems = [(clamped(moving(time / 10), ENDS), ~ENDS * GRID.spot(time)) for time in TIMES]
    _, ours = both(systems, {**DIRECT, **KEEP, **norm, "ksp_rtol": 1e-2})
    assert not all(report.pc_rebuilt for report in ours.reports) and max(ours.errors) < 3e-5


def test_the_differential_test_exits_with_an_error_for_one_shortfall():
    sound, short = differential.Outcome(""), differential.Outcome("", "short")
    assert [differential.summarise(enumerate([sound] * 1000 + run), "") for run in ([], [short])] == [0, 1]
