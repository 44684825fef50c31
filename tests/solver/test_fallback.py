"""Systems that CG cannot take, with and without `fallback auto`."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import MULTIGRID, Grid, buckled, clamped, run_sequence, skewed, sparse_mat, stokes
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Shell, Solver, gathered, raises, to_vec

from petsc_podrecycle import RecycledGAMG, options
from petsc_podrecycle.clients import GAMG, RECYCLED_GAMG, SOLVER
from petsc_podrecycle.direct.packages import Form, package_for

pytestmark = pytest.mark.ranks
GRID = Grid(24, 8)
FIXED = np.repeat(GRID.left, 2)
LAYOUT = {"block": 2, "modes": GRID.rigid_body_modes()}
FALLBACK = {**SOLVER, "ksp_podrecycle_fallback": "auto", "ksp_rtol": 1e-8}
PCS = {"Jacobi": {"pc_type": "jacobi"}, "GAMG": GAMG, "multigrid": MULTIGRID, "factor": RECYCLED_GAMG}
each_pc = pytest.mark.parametrize("pc", PCS)
can_pivot = pytest.mark.skipif(IS_COMPLEX or not package_for(Form.LU, WORLD.size), reason="needs MUMPS")


def column(load=0.0, skew=0.0, time=0.0):
    stiffness = clamped(GRID.elasticity(1 + GRID.spot(time, on_cells=True)), FIXED)
    return skewed(buckled(stiffness, load), skew), np.tile([0.1 + time, -1], GRID.size) * ~FIXED


@each_pc
@pytest.mark.parametrize("norm", ["unpreconditioned", "preconditioned", "natural"])
@pytest.mark.parametrize("fault", [{"load": 3.0}, {"skew": 0.01}], ids=["indefinite", "unsymmetric"])
def test_a_run_of_such_systems_is_solved_and_recycling_resumes(fault, norm, pc):
    systems = [column(time=0.05 * step, **(fault if 2 <= step < 7 else {})) for step in range(20)]
    run = run_sequence(systems, {**FALLBACK, **PCS[pc], "ksp_norm_type": norm}, **LAYOUT)
    assert min(run.reasons) > 0 and max(run.errors) < 1e-6 and max(run.residuals[3:7]) < 1e-7
    # With GAMG's own cycle CG may get through the first, and then ends in the norm that was asked for.
    is_by_cg = IS_COMPLEX and not any("RES: " in note for note in run.reports[2].notes)
    assert run.residuals[2] < (1e-5 if is_by_cg and norm != "unpreconditioned" else 1e-7)
    assert not any("RES: " in note for report in run.reports[-4:] for note in report.notes)
    assert pc == "factor" or any(report.vectors_used for report in run.reports[7:])


@pytest.mark.parametrize("fault", [{"load": 3.0}, {"skew": 0.01}], ids=["indefinite", "unsymmetric"])
def test_a_run_does_not_pay_for_cg_each_time(fault):
    systems = [column(time=0.05 * step, **fault) for step in range(8)]
    run = run_sequence(systems, {**FALLBACK, **MULTIGRID}, **LAYOUT)
    tried_cg = [report.eigenvalues is not None for report in run.reports]
    assert min(run.reasons) > 0 and sum(tried_cg) <= 2 and not any(tried_cg[-3:])


@each_pc
def test_without_it_the_reason_stays_and_one_line_names_the_option(pc, capfd):
    run = run_sequence([column(3.0), column(3.1)], {**SOLVER, **PCS[pc]}, **LAYOUT)
    assert set(run.reasons) <= {-8, -10}
    assert WORLD.bcast(capfd.readouterr().err).count("ksp_podrecycle_fallback auto would solve") == 1


@each_pc
@pytest.mark.parametrize("fault", ["inconsistent", "NaN in A", "NaN in b"])
def test_a_system_without_an_answer_gets_a_negative_reason(fault, pc):
    matrix, rhs = column(3.0)
    if fault == "inconsistent":  # indefinite, and its last two rows are equal
        matrix = sp.block_diag([matrix, np.ones((2, 2))], "csr")
        rhs = np.append(rhs, [1.0, -1.0])
    else:
        (matrix.data if fault == "NaN in A" else rhs)[300] = np.nan
    system = matrix, rhs, None, np.ones(len(rhs))
    if fault == "NaN in A" and (pc == "GAMG" or IS_COMPLEX):
        pytest.skip("GAMG raises an error of its own")
    assert run_sequence([system], {**FALLBACK, **PCS[pc], "ksp_max_it": 1000}).reasons[0] < 0


@can_pivot
@pytest.mark.parametrize(("fault", "count"), [({"load": 3.0}, 1), ({"skew": 0.3}, 1)])
@pytest.mark.builds
def test_where_a_factor_fits_it_solves_them_outright(fault, count):
    run = run_sequence([column(**fault)], {**FALLBACK, **RECYCLED_GAMG}, **LAYOUT)
    assert run.iterations == [count] and run.errors[0] < 1e-9


@can_pivot
@pytest.mark.builds
def test_a_saddle_point_with_a_zero_diagonal():
    matrix, rhs = column()
    tie = sp.csr_matrix(([1.0, -1.0, 1.0], ([0, 0, 1], [100, 200, 301])), (2, len(rhs)))
    matrix, rhs = sp.bmat([[matrix, tie.T], [tie, None]], "csr"), np.append(rhs, [0.0, 1.0])
    system = matrix, rhs, None, np.linalg.solve(matrix.toarray(), rhs)
    assert run_sequence([system], {**FALLBACK, **RECYCLED_GAMG}).errors[0] < 1e-9


@pytest.mark.parametrize("pc", ["Jacobi", "factor"])
@pytest.mark.builds
def test_the_transposed_system(pc):
    entries, rhs = column(skew=0.01)
    solver, matrix = Solver(fallback="auto"), sparse_mat(entries)
    if pc == "factor":
        solver.ksp.getPC().setType("python")
        solver.ksp.getPC().setPythonType(RECYCLED_GAMG["pc_python_type"])
    solver.ksp.setOperators(matrix)
    solver.ksp.solveTranspose(to_vec(matrix, rhs), x := matrix.createVecRight())
    assert np.linalg.norm(entries.T @ gathered(x.array_r) - rhs) <= 1e-8 * np.linalg.norm(rhs)


def test_a_matrix_free_operator_a_guess_and_the_history():
    (entries, rhs), solver = column(3.0), Solver(fallback="auto")
    matrix = sparse_mat(entries)
    solver.ksp.setConvergenceHistory(5000)
    count = solver.converges(entries, rhs, Shell.of(matrix), guess=np.sin(rhs), pmat=matrix)
    history = solver.ksp.getConvergenceHistory()
    assert len(history) == count + 1 and history[-1] == solver.ksp.getResidualNorm()
    assert solver.report.notes[-1] == "MINRES: A is indefinite"


def test_the_iteration_limit_holds():
    solver, (entries, rhs) = Solver(fallback="auto"), column(skew=0.01)
    solver.ksp.setTolerances(max_it=7)
    solver.solve(sparse_mat(entries), rhs)
    assert (solver.reason, solver.iterations) == (-3, 7)


def test_an_error_on_one_rank_arrives_on_all_and_the_next_solve_works():
    def monitor(ksp, step, norm):
        if step == 5 and WORLD.rank == WORLD.size - 1:
            raise ZeroDivisionError("in a monitor")

    solver, (entries, rhs) = Solver(fallback="auto"), column(skew=0.01)
    solver.ksp.setMonitor(monitor)
    with raises(ZeroDivisionError, "in a monitor"):
        solver.solve(sparse_mat(entries), rhs)
    solver.ksp.monitorCancel()
    solver.converges(entries, rhs, sparse_mat(entries))


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 19), reason="the option came with 3.19")
def test_a_request_for_negative_curvature_comes_first():
    run = run_sequence([column(3.0)], {**FALLBACK, "pc_type": "jacobi", "ksp_converged_neg_curve": 1})
    assert run.reasons == [5]


@pytest.mark.skipif(IS_COMPLEX, reason="the blocks of a saddle point go to the real kernels")
@pytest.mark.parametrize("room", [{}, {"pc_recycledgamg_factor_memory": 1}], ids=["factor", "no room"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("units", [1, 1e-9, 1e9])
@pytest.mark.builds
def test_a_flow_with_its_constraints_in_any_units(units, sign, room):
    entries = stokes(12)
    is_pressure, load = entries.diagonal() == 0, np.cos(np.arange(entries.shape[0]))
    exact, scales = np.linalg.solve(entries.toarray(), load), np.where(is_pressure, units, 1.0)
    rows = sp.diags(np.where(is_pressure, sign, 1) * scales)
    system = rows @ entries @ sp.diags(scales), rows @ load, None, lambda x: abs(scales * x - exact).max()
    run = run_sequence([system], {**FALLBACK, **RECYCLED_GAMG, **room})
    assert run.reasons[0] > 0 and run.errors[0] < 1e-6 * abs(exact).max()
    assert (
        10 < run.iterations[0] < 200
        if room or not package_for(Form.LU, WORLD.size)
        else run.iterations[0] < 3
    )


@can_pivot
@pytest.mark.parametrize("pc", ["multigrid", "factor"])
def test_a_constraint_that_is_given_twice(pc):
    matrix, rhs = column()
    ties = sp.eye(len(rhs), format="csr")[[301, 401, 301]]
    matrix, rhs = sp.bmat([[matrix, ties.T], [ties, None]], "csr"), np.append(rhs, [1.0, 2.0, 1.0])
    kernel = np.pad([[1.0], [0.0], [-1.0]], ((len(rhs) - 3, 0), (0, 0)))
    system = matrix, rhs, None, np.linalg.lstsq(matrix.toarray(), rhs, rcond=1e-12)[0], kernel
    run = run_sequence([system], {**FALLBACK, **PCS[pc]})
    assert run.reasons[0] > 0 and run.errors[0] < 1e-6


@each_pc
@pytest.mark.parametrize("size", [1e-35, 1e12, 1e60])
def test_the_size_of_the_load_changes_nothing(size, pc):
    matrix, rhs = column(3.0)
    usual, run = (run_sequence([(matrix, k * rhs)], {**FALLBACK, **PCS[pc]}, **LAYOUT) for k in (1, size))
    assert run.reasons[0] > 0 and run.errors[0] < 1e-6 and run.iterations[0] <= 1.3 * usual.iterations[0]


@pytest.mark.parametrize("pc", ["GAMG", "multigrid"])
@pytest.mark.parametrize("skew", [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1])
def test_no_asymmetry_falls_between_cg_and_the_fallback(skew, pc):
    grid = Grid(60, 4)
    fixed = np.repeat(grid.left, 2)
    system = skewed(clamped(grid.elasticity(), fixed), skew), np.tile([0.0, 1.0], grid.size) * ~fixed
    options = {**FALLBACK, **PCS[pc], "ksp_rtol": 1e-6, "ksp_max_it": 1000}
    run = run_sequence([system], options, block=2, modes=grid.rigid_body_modes())
    assert run.reasons[0] > 0 and run.errors[0] < 1e-4


@pytest.mark.parametrize("fallback", ["auto", "none"])
@pytest.mark.parametrize("factor", ["auto", "never"])
@pytest.mark.skipif(IS_COMPLEX, reason="GAMG's own cycle takes the matrix as it is")
def test_the_adjoint_of_a_system_that_keeps_its_dirichlet_columns(factor, fallback):
    entries, rhs = clamped(GRID.elasticity(), FIXED, columns=False), np.cos(np.arange(len(FIXED)))
    solver, matrix = Solver(pc=RecycledGAMG(factor=factor), fallback=fallback), sparse_mat(entries, **LAYOUT)
    solver.ksp.setOperators(matrix)
    solver.ksp.solveTranspose(to_vec(matrix, rhs), x := matrix.createVecRight())
    assert solver.ksp.getConvergedReason() > 0 and solver.ksp.getIterationNumber() < 40
    assert np.linalg.norm(entries.T @ gathered(x.array_r) - rhs) <= 1e-8 * np.linalg.norm(rhs)


@pytest.mark.parametrize("pc", ["multigrid", "factor"])
@pytest.mark.parametrize("norm", ["unpreconditioned", "preconditioned", "natural"])
@pytest.mark.parametrize("cells", [(12, 6), (18, 8), (24, 10), (24, 12)])
def test_a_body_that_loses_its_supports_has_no_answer(cells, norm, pc, capfd):
    grid = Grid(*cells)
    free, load = grid.elasticity(), np.tile([0.3, 1.0], grid.size)
    systems = [(free + sp.diags(100.0 * np.repeat(grid.left, 2)), load), (free, load, None, load)]
    options = {**FALLBACK, **PCS[pc], "ksp_norm_type": norm, "ksp_max_it": 100}
    held, lost = run_sequence(systems, options, block=2, modes=grid.rigid_body_modes()).reasons
    assert held > 0 > lost
    assert IS_COMPLEX or "A is singular" in WORLD.bcast(capfd.readouterr().err)


@can_pivot
def test_a_matrix_that_the_factor_finds_singular_gets_that_advice_even_from_a_short_solve(capfd):
    options = {**FALLBACK, **RECYCLED_GAMG, "pc_recycledgamg_factor": "always", "ksp_max_it": 3}
    assert run_sequence([(GRID.elasticity(), column()[1])], options, **LAYOUT).reasons[0] < 0
    assert "the matrix is singular; check the supports" in WORLD.bcast(capfd.readouterr().err)


@pytest.mark.parametrize("norm", ["unpreconditioned", "preconditioned"])
@pytest.mark.parametrize("cells", [(15, 6), (6, 18)])
@pytest.mark.skipif(IS_COMPLEX, reason="it concerns the tuned cycle")
def test_a_free_body_under_a_balanced_load_is_solved_without_its_null_space(cells, norm):
    grid = Grid(*cells)
    free, shape = grid.elasticity(), np.repeat(grid.spot(0.0), 2)
    run = run_sequence([(free, free @ shape, None, shape)], {**FALLBACK, **MULTIGRID, "ksp_norm_type": norm})
    assert run.reasons[0] > 0 and run.residuals[0] < 1e-7


@pytest.mark.parametrize("fault", [{"load": 3.0}, {"skew": 0.3}], ids=["indefinite", "unsymmetric"])
def test_at_the_limit_the_best_iterate_stays_and_one_line_says_what_would_help(fault, capfd):
    options = {**FALLBACK, **MULTIGRID, "ksp_rtol": 1e-12}
    (needed,) = run_sequence([column(**fault)], options, **LAYOUT).iterations
    run = run_sequence([column(**fault)] * 2, {**options, "ksp_max_it": needed // 3}, **LAYOUT)
    assert run.reasons[0] == -3 and max(run.residuals) < 0.5
    (line,) = (line for line in WORLD.bcast(capfd.readouterr().err).splitlines() if "PODRecycle" in line)
    indefinite = "is indefinite" if IS_COMPLEX else "A is indefinite"  # GAMG's own cycle may show it first
    assert (indefinite if "load" in fault else "A is not symmetric") in line and "ksp_max_it" in line


@pytest.mark.parametrize("pc", ["multigrid", "factor"])
def test_a_fixed_count_of_steps_is_no_breakdown(pc):
    way = {"ksp_convergence_test": "skip"}
    run = run_sequence([column(3.0)], {**FALLBACK, **PCS[pc], **way, "ksp_max_it": 150}, **LAYOUT)
    assert run.reasons == [4] and run.errors[0] < 1e-6


def test_options_gives_the_keywords_of_the_pc_their_prefix_and_flattens_dictionaries():
    chosen = options(multigrid="recycled", factor="never", factor_memory=3, ksp={"rtol": 1e-9})
    added = {"pc_recycledgamg_factor": "never", "pc_recycledgamg_factor_memory": 3, "ksp_rtol": 1e-9}
    assert chosen == {**SOLVER, **RECYCLED_GAMG, **added}
    with pytest.warns(UserWarning, match="factor_memory has no effect"):
        options(factor_memory=3)


def test_options_sets_it_only_on_request():
    assert options(fallback=True) == {**options(), "ksp_podrecycle_fallback": "auto"}
    assert options(fallback=False) == options() == {**SOLVER, **GAMG}


@pytest.mark.parametrize("pc", ["multigrid", "factor"])
@pytest.mark.parametrize("norm", ["unpreconditioned", "preconditioned"])
@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("place", ["matrix", "load"])
def test_a_saddle_point_that_is_not_finite_gets_a_reason(place, value, norm, pc):
    entries = stokes(8)
    spoilt, load = entries.copy(), np.ones(entries.shape[0])
    bad = load.copy()
    (spoilt.data if place == "matrix" else bad)[1] = value
    systems = [
        (each, rhs, None, lambda _: 0) for each, rhs in ((entries, load), (spoilt, bad), (entries, load))
    ]
    run = run_sequence(systems, {**FALLBACK, **PCS[pc], "ksp_norm_type": norm})
    assert run.reasons[1] < 0 < min(run.reasons[::2]) and run.residuals[2] < 1e-7
