"""Who sets the user's PC up, and when."""

import numpy as np
import pytest
from petsc4py import PETSc
from problems import CountingJacobi, Norm, Solver, diffusion, raises, refill, sequence, to_mat, to_vec

from petsc_podrecycle.backend import capi

pytestmark = [pytest.mark.ranks, pytest.mark.builds]
either = pytest.mark.parametrize("refresh", ["always", "auto"])


def notes_of(solver, systems, before=lambda: None):
    matrix, notes = to_mat(diffusion()), []
    for dense, rhs in systems:
        refill(matrix, dense)
        solver.ksp.setOperators(matrix)
        before()
        solver.solve(matrix, rhs)
        assert solver.reason > 0
        notes += solver.report.notes
    return notes


@pytest.mark.parametrize("norm", [Norm.UNPRECONDITIONED, Norm.PRECONDITIONED])
def test_auto_keeps_the_pc_and_leaves_no_trace_between_solves(norm):
    solver = Solver(pc=(jacobi := CountingJacobi()), pc_refresh="auto")
    solver.ksp.setNormType(norm)
    context = solver.context
    for system in sequence(8):
        solver.solve(*system)
        assert solver.reason > 0 and not capi.is_reused(solver.ksp)
        assert solver.ksp.getPC().getPythonContext() is jacobi and solver.context is context
        assert solver.ksp.getNormType() == norm
    assert jacobi.setups == 1


@pytest.mark.parametrize("rows", [70, 144])
def test_a_pc_that_would_change_the_meaning_of_the_norm_is_not_kept(rows):
    solver = Solver(pc=(jacobi := CountingJacobi()), pc_refresh="auto")
    solver.ksp.setNormType(Norm.PRECONDITIONED)
    for scale, (dense, rhs) in zip([1, 10], sequence()):
        scales = np.where(np.arange(144) < rows, scale, 1)
        solver.solve(scales[:, None] * dense * scales, rhs)
    assert jacobi.setups == 2


def test_always_leaves_the_pc_to_petsc():
    solver, flags = Solver(pc=(jacobi := CountingJacobi())), []
    solver.ksp.setMonitor(lambda ksp, *_: flags.append(capi.is_reused(ksp)))
    dense, rhs = next(sequence())
    assert solver.counts([(dense, rhs), (2 * dense, rhs)])[1] == 0
    assert jacobi.setups == 2 and solver.report.pc_rebuilt and not any(flags)


@either
@pytest.mark.parametrize("route", ["-ksp_guess_type fischer", "-ksp_knoll", "call"])
def test_guesses_see_the_current_matrix_and_pc(refresh, route):
    starts = []
    for solver in (Solver("cg"), Solver(pc_refresh=refresh)):
        if route == "call":
            solver.ksp.setUseFischerGuess(1, 5)
        else:
            PETSc.Options().insertString(route)
            solver.ksp.setFromOptions()
        solver.ksp.setMonitor(lambda ksp, i, norm: i or starts.append(norm))
        matrix, notes = to_mat(diffusion()), []
        for step, (dense, rhs) in enumerate(sequence(4)):
            refill(matrix, dense + 20 * np.diag(np.arange(144) < 10 * step))
            solver.ksp.setOperators(matrix)
            solver.ksp.solve(
                to_vec(matrix, rhs), matrix.createVecRight() if step == 0 else solver.ksp.getSolution()
            )
            assert solver.ksp.getConvergedReason() > 0
            notes += solver.report.notes if solver.ksp.getType() == "python" else []
    assert starts[4:] == pytest.approx(starts[:4], rel=1e-6)
    assert sum("cannot act" in note for note in notes) == (refresh == "auto")


@either
def test_a_requested_rebuild_is_not_lost(refresh):
    solver, matrix, (dense, rhs) = (
        Solver(pc="redundant", pc_refresh=refresh),
        to_mat(diffusion()),
        next(sequence()),
    )
    solver.converges(dense, rhs, matrix)
    refill(matrix, other := diffusion(seed=7))
    solver.ksp.solve(to_vec(matrix, 0 * rhs), matrix.createVecRight())
    solver.ksp.getPC().setReusePreconditioner(True)
    assert solver.converges(other, rhs[::-1], matrix) == 1
    assert capi.is_reused(solver.ksp)


def test_a_set_up_by_the_program_is_kept_in_step_or_reported_once():
    solver = Solver(pc=(jacobi := CountingJacobi()), pc_refresh="auto")
    assert not notes_of(solver, sequence(4), solver.ksp.setUp) and jacobi.setups == 1

    def overrule():
        solver.ksp.setUp()
        solver.ksp.getPC().setReusePreconditioner(False)

    assert notes_of(solver, sequence(4), overrule) == [
        "pc_refresh auto cannot act: the program's own KSPSetUp came first"
    ]


@either
@pytest.mark.skipif(not hasattr(PETSc.KSP, "setPreSolve"), reason="this petsc4py has no setPreSolve")
def test_an_exception_before_the_solve_arrives_and_freezes_nothing(refresh):
    solver, calls = Solver(pc=CountingJacobi(), pc_refresh=refresh), []

    def before(*_):
        calls.append(1)
        if len(calls) == 2:
            raise KeyError("stop")

    solver.ksp.setPreSolve(before)
    first, second = sequence(2)
    solver.converges(*first)
    with raises(KeyError, match="stop"):
        solver.solve(*second)
    solver.converges(*second)
    assert not capi.is_reused(solver.ksp)


def test_a_kept_pc_keeps_its_matrix_until_it_is_rebuilt():
    solver, (first, second) = Solver(pc="sor", pc_refresh="auto"), sequence(2)
    solver.converges(*first, matrix := to_mat(first[0]))
    solver.converges(*second)
    assert not solver.report.pc_rebuilt and matrix.getRefCount() > 1
    solver.ksp.reset()
    assert matrix.getRefCount() == 1


def test_a_pc_that_borrows_the_matrix_is_not_kept(capfd):
    solver = Solver(pc="pbjacobi", pc_refresh="auto")
    for dense, rhs in sequence(3):
        solver.converges(dense, rhs, matrix := to_mat(dense))
        matrix.destroy()
        assert solver.report.pc_rebuilt
    assert capfd.readouterr().err.count("pc_refresh auto cannot act") == (solver.ksp.comm.rank == 0)


def test_a_dm_is_not_asked_for_the_operator_more_often_than_by_cg():
    solver, dm, calls = Solver(pc_refresh="auto"), PETSc.DMDA().create([12]), []

    def compute(ksp, matrix, pmat):
        calls.append(1)
        pmat.assemble()
        pmat.shift(2)  # adds, as finite-element codes do

    solver.ksp.setDM(dm)
    solver.ksp.setComputeOperators(compute)
    x, b = dm.createGlobalVec(), dm.createGlobalVec()
    for value in (1, 4):
        b.set(value)
        solver.ksp.solve(b, x)
    assert len(calls) == 1 and x.array == pytest.approx(2)
