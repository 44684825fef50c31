"""What the solver spends, by counts."""

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from problems import (
    IS_COMPLEX,
    WORLD,
    CountingJacobi,
    Shell,
    Solver,
    diffusion,
    noise,
    residual,
    sequence,
    to_mat,
)

pytestmark = [pytest.mark.ranks, pytest.mark.builds]


def test_an_unchanged_matrix_is_told_by_one_product_and_not_multiplied_into_the_basis():
    dense, random = diffusion(), np.random.default_rng(0)
    matrix = to_mat(dense)
    for operator in (matrix, Shell.of(matrix)):
        solver = Solver(keep=20)
        for _ in range(4):
            iterations = solver.converges(dense, noise(random, 144), operator, pmat=matrix)
        assert solver.report.vectors_used == 20 and solver.report.matvecs == iterations + 2


def test_a_solve_that_the_space_finishes_sets_up_no_preconditioner():
    dense, rhs = next(sequence())
    solver = Solver(pc=(jacobi := CountingJacobi()), pc_refresh="auto")
    solver.converges(dense, rhs)
    assert solver.converges(2 * dense, rhs) == 0
    assert jacobi.setups == 1 and not solver.report.pc_rebuilt


@pytest.mark.parametrize("refresh", ["always", "auto"])
def test_the_users_reuse_flag_is_honoured_whenever_it_is_set(refresh):
    solver = Solver(pc=(jacobi := CountingJacobi()), pc_refresh=refresh)
    solver.counts(sequence(1))
    solver.ksp.getPC().setReusePreconditioner(True)
    solver.counts(sequence(12, pace=1))
    assert jacobi.setups == 1


def cubic_snes(solver):
    """A u + u³ = f. Returns the Newton steps and the iterations of each linear solve."""
    dense = diffusion().real + 2 * np.eye(144) * IS_COMPLEX
    linear, jacobian, counts = to_mat(dense), to_mat(dense), []

    def function(snes, u, result):
        linear.mult(u, result)
        result.array += u.array_r**3 - 3

    def derivative(snes, u, matrix, _):
        linear.copy(matrix)
        matrix.setDiagonal(3 * u * u, PETSc.InsertMode.ADD_VALUES)

    snes = PETSc.SNES().create()
    PETSc.Options().insertString(solver)
    snes.setFunction(function, linear.createVecLeft())
    snes.setJacobian(derivative, jacobian)
    snes.setFromOptions()
    snes.getKSP().getPC().setType("python")
    snes.getKSP().getPC().setPythonContext(jacobi := CountingJacobi())
    snes.setMonitor(lambda snes, *_: counts.append(snes.getKSP().rtol))
    snes.solve(None, linear.createVecRight())
    assert snes.getConvergedReason() > 0
    return counts, jacobi.setups


def test_snes_keeps_its_forcing_terms_and_lets_the_preconditioner_be_kept():
    ours = "-ksp_type python -ksp_python_type petsc_podrecycle.PODRecycle -snes_ksp_ew"
    tolerances, setups = cubic_snes(ours)
    assert len(set(tolerances[2:])) > 2  # Eisenstat-Walker still sets them
    assert cubic_snes(ours + " -ksp_podrecycle_pc_refresh auto")[1] < setups / 2


class Ageing(CountingJacobi):
    """Turns indefinite, or merely poor, once its matrix has changed and the test for that has passed."""

    def __init__(self, factor):
        super().__init__()
        self.factor, self.age = factor, 0

    def apply(self, pc, source, target):
        super().apply(pc, source, target)
        self.age = 0 if self.diagonal.equal(pc.getOperators()[1].getDiagonal()) else self.age + 1
        if self.age > 1:
            target.array[::2] *= self.factor


@pytest.mark.parametrize(("factor", "note"), [(-1, "broke down"), (1e4, "too slow")])
def test_a_kept_preconditioner_that_goes_bad_is_rebuilt_within_the_solve(factor, note):
    solver = Solver(pc=(pc := Ageing(factor)), pc_refresh="auto", keep=5)
    solver.counts(sequence(2, side=20))
    assert pc.setups == 2 and note in solver.report.notes[0]


def test_a_good_preconditioner_is_kept():
    solver = Solver(pc=(jacobi := CountingJacobi()), pc_refresh="auto")
    solver.counts(sequence(8))
    assert jacobi.setups == 1


def sparse_solve(solver, matrix, rhs):
    first, last = (matrix.shape[0] * (WORLD.rank + end) // WORLD.size for end in (0, 1))
    rows = matrix.tocsr()[first:last].astype(PETSc.ScalarType)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    solution = solver.solve(PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr), rhs)
    assert solver.reason > 0 and residual(matrix, rhs, solution) <= solver.ksp.rtol
    return solver.report


@pytest.mark.parametrize(("options", "bound"), [({}, 250), ({"max_vectors": 40}, 94)])
def test_a_long_solve_has_bounded_memory_and_leaves_a_useful_space(options, bound):
    chain = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (2100, 2100))
    solver, random = Solver(rtol=1e-6, **options), np.random.default_rng(0)
    first, second = (sparse_solve(solver, chain, random.standard_normal(2100)) for _ in range(2))
    assert first.iterations > 2000 and max(first.peak_vectors, second.peak_vectors) <= bound
    assert second.iterations < first.iterations / 2


def test_two_reductions_an_iteration_and_traffic_that_does_not_grow_with_n():
    def traffic(side, iterations):
        solver = Solver(keep=10)
        first, second = sequence(2, side)
        solver.converges(*first)
        solver.ksp.setTolerances(max_it=iterations)
        solver.solve(*second)
        return solver.report.collectives, solver.report.collective_bytes

    per_iteration = 2 if WORLD.size > 1 else 3  # one rank sends nothing, so it fuses nothing
    assert traffic(10, 9)[0] - traffic(10, 4)[0] == per_iteration * 5
    assert traffic(10, 4) == traffic(20, 4)


def test_auto_stands_aside_and_comes_back():
    size, random, solver = 12000, np.random.default_rng(0), Solver(rtol=1e-6)

    def chain(shift):
        weights = random.lognormal(0, 1, size + 1)
        return scipy.sparse.diags(
            [-weights[1:-1], (1 + shift) * (weights[:-1] + weights[1:]), -weights[1:-1]], [-1, 0, 1]
        )

    used = [sparse_solve(solver, chain(0.1), random.standard_normal(size)).vectors_used for _ in range(14)]
    assert 1 <= np.count_nonzero(used) <= 2
    matrix, loads = chain(0.1), random.standard_normal((2, size))
    iterations = [sparse_solve(solver, matrix, loads[0] + step * loads[1]).iterations for step in range(8)]
    assert iterations[-1] <= 2 < iterations[0] / 5
