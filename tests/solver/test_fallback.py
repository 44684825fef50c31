"""Systems that CG cannot take, with and without `fallback auto`."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import MULTIGRID, Grid, buckled, clamped, run_sequence, skewed, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Shell, Solver, gathered, raises, to_vec

from petsc_podrecycle import options
from petsc_podrecycle.clients import GAMG, RECYCLED_GAMG, SOLVER
from petsc_podrecycle.direct.packages import Form, package_for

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
    assert min(run.reasons) > 0 and max(run.errors) < 1e-6 and max(run.residuals[2:7]) < 1e-7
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
def test_where_a_factor_fits_it_solves_them_outright(fault, count):
    run = run_sequence([column(**fault)], {**FALLBACK, **RECYCLED_GAMG}, **LAYOUT)
    assert run.iterations == [count] and run.errors[0] < 1e-9


@can_pivot
def test_a_saddle_point_with_a_zero_diagonal():
    matrix, rhs = column()
    tie = sp.csr_matrix(([1.0, -1.0, 1.0], ([0, 0, 1], [100, 200, 301])), (2, len(rhs)))
    matrix, rhs = sp.bmat([[matrix, tie.T], [tie, None]], "csr"), np.append(rhs, [0.0, 1.0])
    system = matrix, rhs, None, np.linalg.solve(matrix.toarray(), rhs)
    assert run_sequence([system], {**FALLBACK, **RECYCLED_GAMG}).errors[0] < 1e-9


@pytest.mark.parametrize("pc", ["Jacobi", "factor"])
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


def test_options_sets_it_only_on_request():
    assert options(fallback=True) == {**options(), "ksp_podrecycle_fallback": "auto"}
    assert options(fallback=False) == options() == {**SOLVER, **GAMG}
