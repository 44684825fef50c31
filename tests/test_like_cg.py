"""Differential tests: PETSc's CG and every preset get the same systems and options."""

import ctypes

import numpy as np
import pytest
from petsc4py import PETSc
from problems import (
    ALL_PRESETS,
    IS_COMPLEX,
    WORLD,
    Norm,
    Reason,
    Shell,
    Solver,
    diffusion,
    gathered,
    noise,
    printed,
    refill,
    residual,
    sequence,
    to_mat,
    to_vec,
)

from petsc_podrecycle.backend import capi
from petsc_podrecycle.clients import GAMG

pytestmark = [pytest.mark.ranks, pytest.mark.builds, pytest.mark.parametrize("preset", ALL_PRESETS)]


def pair(preset, **options):
    """Small limits, so that these short sequences truncate."""
    limits = {} if preset in ("auto", "fom", "no_truncation") else {"max_vectors": 70}
    return Solver("cg", **options), Solver(preset, **options, **limits)


@pytest.mark.parametrize("norm", ["UNPRECONDITIONED", "PRECONDITIONED", "NATURAL"])
@pytest.mark.parametrize("guessed", [False, True])
def test_norms_guesses_monitors_and_history(preset, norm, guessed):
    solvers, seen = pair(preset), []
    for solver in solvers:
        solver.ksp.setNormType(getattr(Norm, norm))
        solver.ksp.setConvergenceHistory(reset=True)
    solvers[1].ksp.setMonitor(
        lambda ksp, i, value: seen.append((i, value, gathered(ksp.buildSolution().array)))
    )
    for dense, rhs in sequence(3):
        scaling = np.diag(dense).real ** {"UNPRECONDITIONED": 0, "NATURAL": -0.5, "PRECONDITIONED": -1}[norm]
        seen.clear()
        for solver in solvers:
            solution = solver.solve(dense, rhs, np.cos(np.arange(len(rhs))) if guessed else None)
        cg, ours = solvers
        assert ours.reason == cg.reason == Reason.CONVERGED_RTOL
        assert np.linalg.norm(scaling * (rhs - dense @ solution)) <= 1.01e-8 * np.linalg.norm(scaling * rhs)
        assert [i for i, _, _ in seen] == list(range(ours.iterations + 1))
        assert list(ours.ksp.getConvergenceHistory()) == [value for _, value, _ in seen]
        assert seen[0][1] == pytest.approx(cg.ksp.getConvergenceHistory()[0])
        for _, value, iterate in seen:
            assert value == pytest.approx(np.linalg.norm(scaling * (rhs - dense @ iterate)), rel=1e-3)
    assert preset == "fom" or ours.iterations < 0.7 * cg.iterations


@pytest.mark.parametrize(
    ("tolerances", "norm", "reason"),
    [
        ({"rtol": 1e-30, "atol": 1e-5}, Norm.UNPRECONDITIONED, Reason.CONVERGED_ATOL),
        ({"max_it": 2}, Norm.UNPRECONDITIONED, -3),
        ({"max_it": 7}, Norm.NONE, Reason.CONVERGED_ITS),
        ({"divtol": 1.0}, Norm.UNPRECONDITIONED, Reason.DIVERGED_DTOL),
    ],
)
def test_tolerances(preset, tolerances, norm, reason):
    PETSc.Options()["ksp_convergence_test"] = "skip" if norm == Norm.NONE else "default"
    solvers = pair(preset)
    for dense, rhs in sequence(2):
        for solver in solvers:
            solver.ksp.setNormType(norm)
            solver.ksp.setTolerances(**tolerances)
            solver.ksp.setFromOptions()
            solution = solver.solve(dense, rhs)
            assert solver.reason == reason
        assert solver.iterations == tolerances.get("max_it", solver.iterations)
        assert np.linalg.norm(rhs - dense @ solution) <= tolerances.get("atol", np.inf)


def test_custom_convergence_test(preset):
    for solver in pair(preset, rtol=1e-2):
        solver.ksp.setConvergenceTest(lambda ksp, i, norm: Reason.CONVERGED_ATOL if norm < 1e-7 else 0)
        for dense, rhs in sequence(3):
            assert np.linalg.norm(rhs - dense @ solver.solve(dense, rhs)) < 1e-7
            assert solver.reason == Reason.CONVERGED_ATOL


def test_options_with_a_prefix(preset, capfd):
    outputs = []
    for kind in ("cg -a_ksp_norm_type unpreconditioned", "python"):
        PETSc.Options().insertString(
            f"-a_ksp_type {kind} -a_ksp_python_type petsc_podrecycle.PODRecycle "
            f"-a_ksp_podrecycle_preset {preset} -a_ksp_monitor_true_residual -a_ksp_converged_reason "
            "-a_ksp_divtol 1 -a_ksp_error_if_not_converged"
        )
        solver = Solver("cg")
        solver.ksp.setOptionsPrefix("a_")
        solver.ksp.setFromOptions()
        with pytest.raises(PETSc.Error):
            solver.solve(*next(sequence()))
        outputs.append([line[:42] for line in printed(capfd).splitlines()])
    assert outputs[0] == outputs[1] and len(outputs[0]) >= 3


def test_zero_rhs_and_repeats(preset):
    dense, rhs = next(sequence())
    _, solver = pair(preset)
    for _ in range(2):
        assert not solver.solve(dense, 0 * rhs).any()
        assert solver.reason > 0 and solver.iterations == 0
        solver.converges(dense, rhs)
    assert preset == "fom" or solver.iterations == 0
    assert solver.converges(dense, rhs, guess=np.linalg.solve(dense, rhs)) == 0


@pytest.mark.parametrize("size", [1, 2, 9])
@pytest.mark.parametrize("pc", ["jacobi", "none"])
def test_tiny_and_exactly_solved_systems(preset, size, pc):
    random, (_, solver) = np.random.default_rng(size), pair(preset, pc=pc, rtol=1e-12)
    for _ in range(12):
        iterations = solver.converges(np.diag(1 + random.random(size)), noise(random, size))
        assert iterations <= (1 if pc == "jacobi" else size)


def nested(dense):
    halves = [slice(0, 72), slice(72, 144)]
    return PETSc.Mat().createNest([[to_mat(dense[rows, columns]) for columns in halves] for rows in halves])


@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense", "shell", "other pmat"])
def test_operator_types(preset, kind):
    solvers = pair(preset)
    for dense, rhs in sequence(3):
        dense = dense.real + np.diag(np.diag(dense.real)) * 0.01 if kind == "sbaij" else dense
        pmat = to_mat(np.diag(np.diag(dense))) if kind in ("shell", "other pmat") else None
        matrix = Shell.of(to_mat(dense)) if kind == "shell" else to_mat(dense, "aij" if pmat else kind)
        counts = [solver.converges(dense, rhs, matrix, pmat=pmat) for solver in solvers]
    assert counts[1] <= (counts[0] + 1 if preset == "fom" else 0.7 * counts[0])


@pytest.mark.parametrize("nested_vectors", [False, True])
def test_nest_whose_block_changes_behind_its_back(preset, nested_vectors):
    dense, rhs = next(sequence())
    matrix, (_, solver) = nested(dense), pair(preset, pc="none")
    solver.ksp.setOperators(matrix)
    parts = [matrix.getNestSubMatrix(0, 0).createVecs() for _ in range(2)]
    solution, b = (
        (PETSc.Vec().createNest(side) for side in zip(*parts)) if nested_vectors else matrix.createVecs()
    )
    b.set(1.0)
    for _ in range(3):
        matrix.getNestSubMatrix(0, 0).shift(0.05)
        solver.ksp.solve(b, solution)
        image = b.duplicate()
        matrix.mult(solution, image)
        assert solver.ksp.getConvergedReason() > 0 and (image - b).norm() <= 1e-8 * b.norm()


@pytest.mark.parametrize("pc", ["gamg", "hypre", "icc", "bjacobi", "cholesky", "none", "eisenstat"])
def test_preconditioners(preset, pc):
    if pc in ("icc", "cholesky", "eisenstat") and (WORLD.size > 1 or IS_COMPLEX):
        pytest.skip("real and sequential only")
    if pc == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("this PETSc has no hypre")
    PETSc.Options().insertString(
        " ".join(f"-{name} {value}" for name, value in {**GAMG, "pc_type": pc}.items())
    )
    solvers, matrix = pair(preset, pc=pc), to_mat(diffusion().real if pc == "gamg" else diffusion())
    for solver in solvers:
        solver.ksp.setFromOptions()
    for dense, rhs in sequence(3):
        dense = -abs(dense) + 2 * np.diag(np.diag(dense)) if pc == "gamg" else dense  # GAMG wants it real
        for solver in solvers:
            refill(matrix, dense)
            error = residual(dense, rhs, solver.solve(matrix, rhs))
            assert solver.reason > 0 and error < (1e-6 if pc == "eisenstat" else 1e-8)
        assert solvers[1].iterations <= solvers[0].iterations + 1


def test_singular_system_with_a_null_space(preset):
    solvers = pair(preset, rtol=1e-10)
    for time, (_, rhs) in enumerate(sequence(4)):
        dense, rhs = diffusion(time=time / 50, floating=True), rhs - rhs.mean()
        matrix = to_mat(dense)
        matrix.setNullSpace(PETSc.NullSpace().create(constant=True))
        expected, solution = (solver.solve(matrix, rhs) for solver in solvers)
        assert solvers[1].reason > 0 and residual(dense, rhs, solution) <= 1e-10
        np.testing.assert_allclose(solution, expected, atol=1e-7)


def test_ranks_without_rows(preset):
    for counts in ([144] + [0] * (WORLD.size - 1), [0] * (WORLD.size - 1) + [144]):
        _, solver = pair(preset)
        iterations = [
            solver.converges(dense, rhs, to_mat(dense, counts=counts)) for dense, rhs in sequence(3)
        ]
        assert preset == "fom" or iterations[2] < 0.7 * iterations[0]


def test_sub_communicators_and_two_solvers_at_once(preset):
    part = WORLD.Split(WORLD.rank % 2)
    solvers = [Solver(preset, comm=PETSc.Comm(part)), Solver(preset)]
    systems = zip(sequence(3, seed=WORLD.rank % 2), sequence(3, side=9))
    counts = np.array(
        [[solver.converges(*system) for solver, system in zip(solvers, two)] for two in systems]
    )
    assert preset == "fom" or (counts[2] < 0.7 * counts[0]).all()


@pytest.mark.parametrize("pc", ["jacobi", "none"])
def test_units_change_no_count(preset, pc):
    def counts(of_matrix, of_rhs):
        return pair(preset, pc=pc)[1].counts((of_matrix * a, of_rhs * b) for a, b in sequence(4, side=9))

    expected = counts(1, 1)
    # Powers of two near 1e12, so that rounding is the same too.
    assert counts(2.0**40, 2.0**-40) == counts(2.0**-40, 1) == counts(1, 2.0**40) == expected


@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_penalty_rows_that_come_and_go(preset, penalty):
    _, solver = pair(preset)
    for step, (dense, rhs) in enumerate(sequence(5)):
        rows = np.arange(100, 110 + 3 * (step % 3))
        dense[rows, rows] += penalty
        solver.converges(dense, rhs)


def test_tight_tolerances_are_met_wherever_cg_meets_them(preset):
    for rtol in (1e-12, 1e-13, 1e-17):
        cg, solver = pair(preset, rtol=rtol)
        for dense, rhs in sequence(5):
            theirs, ours = (residual(dense, rhs, each.solve(dense, rhs)) for each in (cg, solver))
            assert solver.reason > 0
            assert ours <= (rtol if theirs < 0.9 * rtol else max(rtol, 3 * theirs))


def test_negative_definite_systems_work_as_in_cg(preset):
    for pc in ("jacobi", "none"):
        _, solver = pair(preset, pc=pc)
        for sign, (dense, rhs) in zip([-1, -1, 1, -1, 1], sequence()):
            solver.converges(sign * dense, rhs)


def test_transposed_and_multiple_solves(preset):
    (dense, rhs), (_, solver) = next(sequence()), pair(preset)
    matrix = to_mat(dense)
    solver.converges(dense, rhs, matrix)
    solution = matrix.createVecRight()
    solver.ksp.solveTranspose(to_vec(matrix, rhs[::-1]), solution)
    assert residual(dense.T, rhs[::-1], gathered(solution.array)) <= 1e-8

    columns = noise(np.random.default_rng(0), len(rhs), 3)
    block = to_mat(columns, "dense")
    answers = block.duplicate()
    if hasattr(solver.ksp, "matSolve"):
        solver.ksp.matSolve(block, answers)
    else:
        capi.call("KSPMatSolve", *(ctypes.c_void_p(item.handle) for item in (solver.ksp, block, answers)))
    assert residual(dense, columns, gathered(answers.getDenseArray())) <= 1e-8


def test_as_a_block_of_a_fieldsplit(preset):
    PETSc.Options().insertString(
        "-ksp_type fgmres -pc_type fieldsplit -pc_fieldsplit_block_size 2 -fieldsplit_pc_type jacobi "
        "-fieldsplit_ksp_type python -fieldsplit_ksp_python_type petsc_podrecycle.PODRecycle "
        f"-fieldsplit_ksp_podrecycle_preset {preset}"
    )
    solver = Solver("cg")
    solver.ksp.setFromOptions()
    for dense, rhs in sequence(2, side=6):
        coupled = np.kron(dense, [[1, 0.3], [0.3, 1]])
        solver.converges(coupled, np.repeat(rhs, 2))
    assert solver.ksp.getPC().getFieldSplitSubKSP()[0].getPythonContext().last_solve.number > 1


def test_the_step_is_cut_after_a_failed_solve_and_the_run_goes_on(preset):
    """TS shortens the step when SNES fails. Long steps make this Jacobian indefinite."""
    PETSc.Options().insertString(
        "-ksp_type python -ksp_python_type petsc_podrecycle.PODRecycle -pc_type none -ksp_rtol 1e-10 "
        f"-ksp_podrecycle_preset {preset} -ts_type beuler -ts_max_snes_failures 100 -ts_adapt_type basic "
        "-ts_dt 8 -ts_max_time 20 -ts_max_steps 3 -ts_rtol 1e3 -ts_atol 1e3"
    )
    growth = to_mat(diffusion(side=5) - np.eye(25))
    ts, state = PETSc.TS().create(), to_vec(growth, np.cos(np.arange(25.0)))
    ts.setIFunction(lambda ts, t, u, rate, f: growth.multAdd(u, rate, f), state.duplicate())
    ts.setIJacobian(lambda ts, t, u, rate, shift, a, _: (growth.copy(a), a.shift(shift)), growth.copy())
    ts.setFromOptions()
    ts.solve(state)
    assert ts.getSNESFailures() > 0 and ts.getStepNumber() == 3 and ts.getConvergedReason() > 0
