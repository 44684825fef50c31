"""Bad systems, bad options and errors on one rank."""

import numpy as np
import pytest
from petsc4py import PETSc
from problems import (
    ALL_PRESETS,
    RECYCLING_PRESETS,
    WORLD,
    CountingJacobi,
    Reason,
    Shell,
    Solver,
    diffusion,
    printed,
    raises,
    refill,
    residual,
    sequence,
    to_mat,
    to_vec,
)

from petsc_podrecycle import PODRecycle
from petsc_podrecycle.settings import OPTIONS

pytestmark = [pytest.mark.ranks, pytest.mark.builds]
every_preset = pytest.mark.parametrize("preset", ALL_PRESETS)


def spoiled(fault, dense, rhs):
    dense, rhs = dense.copy(), rhs.copy()
    if fault.endswith("in A"):
        dense[-1, -2] = dense[-2, -1] = float(fault[:3])
    elif fault.endswith("in b"):
        rhs[-1] = float(fault[:3])
    elif fault == "indefinite":
        dense -= np.eye(len(rhs))
    else:
        dense += 3 * np.triu(dense, 1)
    return dense, rhs


@every_preset
@pytest.mark.parametrize(
    "fault", ["nan in A", "inf in A", "nan in b", "inf in b", "indefinite", "asymmetric"]
)
def test_a_bad_system_fails_promptly_and_leaves_the_space_useful(preset, fault):
    first, second, third = sequence(3)
    solver, cg = Solver(preset, pc="none"), Solver("cg", pc="none")
    before = solver.converges(*first)
    for each in (solver, cg):
        each.solve(*spoiled(fault, *second))
    assert len(set(WORLD.allgather(solver.reason))) == 1
    if fault == "asymmetric":
        assert solver.reason in (
            Reason.DIVERGED_NONSYMMETRIC,
            Reason.DIVERGED_DTOL,
            Reason.DIVERGED_INDEFINITE_MAT,
        )
    else:
        assert solver.reason == cg.reason < 0
    assert solver.iterations < 500
    assert solver.converges(*third) < (1.1 if preset == "fom" else 0.7) * before


class Indefinite(CountingJacobi):
    is_broken = False

    def apply(self, pc, source, target):
        super().apply(pc, source, target)
        if self.is_broken:
            target.array[::2] *= -1


@every_preset
def test_indefinite_preconditioner(preset):
    solver = Solver(preset, pc=(pc := Indefinite()))
    first, second = sequence(2)
    solver.converges(*first)
    pc.is_broken = True
    solver.solve(*second)
    assert solver.reason == Reason.DIVERGED_INDEFINITE_PC


@every_preset
def test_failed_factorisation(preset):
    PETSc.Options()["sub_pc_type"] = "lu"
    first, (dense, rhs), third = sequence(3)
    dense[-1, :], dense[:, -1] = 1e-300, 1e-300
    solver = Solver(preset, pc="bjacobi")
    solver.ksp.setFromOptions()
    solver.converges(*first)
    solver.solve(dense, rhs)
    assert WORLD.allgather(solver.reason) == [-11] * WORLD.size
    solver.converges(*third)


@pytest.mark.parametrize("preset", RECYCLING_PRESETS)
@pytest.mark.parametrize("harm", ["unrelated", "dependent", "zero"])
def test_a_bad_space_degrades_to_cg(preset, harm):
    solver, system = Solver(preset), next(sequence(seed=5))
    solver.counts(sequence(1))
    if harm != "unrelated":
        solver.space.basis[:] = solver.space.basis[:, :1] * (harm == "dependent")
    assert solver.converges(*system) <= Solver("cg").converges(*system) + 3


@every_preset
def test_a_matrix_changed_in_secret_still_gives_the_right_answer(preset):
    solver, matrix = Solver(preset), to_mat(diffusion())
    for dense, rhs in sequence(4, pace=0.5):
        state = matrix.stateGet()
        refill(matrix, dense)
        matrix.stateSet(state)
        solver.converges(dense, rhs, matrix)


def test_an_operator_that_drifts_from_the_recurrence_is_not_called_converged():
    class Drifting(Shell):
        products = 0

        def mult(self, _, source, target):
            super().mult(_, source, target)
            self.products += 1
            target.scale(1 + 1e-3 * (self.products == 3))

    dense, rhs = next(sequence())
    cg = Solver("cg", pc="none")
    assert residual(dense, rhs, cg.solve(Drifting.of(to_mat(dense)), rhs)) > 1e-6 and cg.reason > 0
    Solver(pc="none").converges(dense, rhs, Drifting.of(to_mat(dense)))


@pytest.mark.parametrize("preset", RECYCLING_PRESETS)
def test_a_new_size_or_layout_drops_the_space(preset, capfd):
    solver = Solver(preset, monitor=True)
    solver.counts(sequence(1))
    shifted = [81 - WORLD.size + 1] + [1] * (WORLD.size - 1)
    for counts in [None, shifted][: WORLD.size]:
        solver.ksp.reset()
        dense, rhs = next(sequence(side=9))
        solver.converges(dense, rhs, to_mat(dense, counts=counts))
        assert "space dropped: new size or parallel layout" in printed(capfd)
        assert solver.report.vectors_used == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "fast"}, "preset must be one of auto, fom"),
        ({"keep": "ten"}, "keep must be an integer, 1 or more"),
        ({"keep": -1}, "keep must be an integer"),
        ({"max_vectors": 2.5}, "max_vectors must be an integer"),
        ({"energy": 1.5}, "energy must be a fraction"),
        ({"admit": 1}, "admit must be all, none or a fraction"),
        ({"stage2_tol": "nan"}, "stage2_tol must be a factor"),
        ({"inner": "maybe"}, "inner must be true or false"),
        ({"keep": 9, "max_vectors": 8}, r"keep \(9\) must be at most -ksp_podrecycle_max_vectors"),
        ({"direct": 9, "keep": 8}, "direct .* must be at most -ksp_podrecycle_keep"),
        ({"metric": "output"}, "metric output needs -ksp_podrecycle_output_matrix"),
    ],
)
def test_bad_options(options, message):
    with raises(ValueError, match="-ksp_podrecycle_" + message):
        PODRecycle(**options)
    solver = Solver()
    for name, value in options.items():
        PETSc.Options()["ksp_podrecycle_" + name] = value
    with raises(ValueError, match="-ksp_podrecycle_" + message):
        solver.ksp.setFromOptions()
    solver.counts(sequence(1))


def test_a_misspelt_keyword_names_the_right_one():
    with raises(TypeError, match="no option 'max_vector'; it has max_vectors"):
        PODRecycle(max_vector=3)


def test_help_lists_every_option(capfd):
    solver = Solver()
    PETSc.Options()["help"] = None
    solver.context.setFromOptions(solver.ksp)
    PETSc.Options().delValue("help")
    output = printed(capfd)
    assert all(f"-ksp_podrecycle_{name} <" in output for name in OPTIONS)


def test_a_space_too_large_is_refused_with_its_size():
    with raises(MemoryError, match=r"would need 2145\.8 GiB|would need 4291\.5 GiB"):
        Solver(max_vectors=10**9).counts(sequence(1))


def test_bad_output_matrices(folder):
    with raises(ValueError, match="has 10 columns, but the system has 144 unknowns"):
        Solver("pod", output_matrix=to_mat(np.ones((3, 10)))).counts(sequence(1))
    with raises(ValueError, match="output_matrix: .*absent.dat: No such file"):
        Solver("pod", output_matrix=folder / "absent.dat").counts(sequence(1))


def test_a_failure_of_rank_0s_eigensolver_reaches_all_ranks_and_loses_nothing():
    solver, (first, (dense, rhs)) = Solver(), sequence(2)
    before = solver.converges(*first)
    healthy = solver.space.pc_gram.copy()
    solver.space.pc_gram[:] = np.nan
    matrix = to_mat(dense)
    solver.ksp.setOperators(matrix)
    b = to_vec(matrix, rhs)
    with raises(ValueError, match="NaN"):
        solver.ksp.solve(b, matrix.createVecRight())
    b.scale(2)  # not left locked
    solver.space.pc_gram[:] = healthy
    assert solver.converges(dense, rhs) < 0.7 * before


@pytest.mark.parametrize("place", ["monitor", "last monitor", "test", "preconditioner"])
def test_an_exception_on_one_rank_reaches_all(place):
    def fail(is_due):
        if is_due and WORLD.rank == WORLD.size - 1:
            raise KeyError("only here")

    class Failing(CountingJacobi):
        def apply(self, *arguments):
            super().apply(*arguments)
            fail(place == "preconditioner" and self.applications == 3)

    solver = Solver(pc=Failing())
    solver.ksp.setTolerances(max_it=5)
    solver.ksp.setMonitor(lambda ksp, i, norm: fail((place, i) in (("monitor", 2), ("last monitor", 5))))
    solver.ksp.setConvergenceTest(lambda ksp, i, norm: fail((place, i) == ("test", 2)))
    with raises(KeyError, match="only here"):
        solver.solve(*next(sequence()))


@every_preset
def test_a_system_too_ill_conditioned_for_the_tolerance_gets_cgs_answer_and_a_note(preset):
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.standard_normal((12, 12)))[0]
    dense, rhs = axes * np.logspace(0, -14, 12) @ axes.T, random.standard_normal(12)
    solver, cg = Solver(preset, pc="none"), Solver("cg", pc="none")
    for each in (solver, cg):
        each.ksp.setTolerances(divtol=1e30)
    ours, theirs = (residual(dense, rhs, each.solve(dense, rhs)) for each in (solver, cg))
    assert solver.reason == cg.reason > 0 and 1e-6 < ours < 10 * theirs
    assert "cannot reach the tolerance" in solver.report.notes[-1]
