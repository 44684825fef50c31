"""What PETSc promises to the user's code, and what the solver says when it stands aside."""

import ctypes

import numpy as np
import pytest
from grids import Grid, clamped, run_sequence
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Shell, Solver, diffusion, noise, sequence, to_mat
from threadpoolctl import ThreadpoolController

from petsc_podrecycle.backend import capi
from petsc_podrecycle.clients import GAMG, SOLVER

pytestmark = [pytest.mark.ranks, pytest.mark.builds]


def test_the_operator_and_the_pc_get_vectors_of_the_users_type():
    block, seen = to_mat(diffusion(side=6)), set()

    class Blockwise:
        def mult(self, _, source, target):
            seen.update([source.getType(), target.getType()])
            for part, image in zip(source.getNestSubVecs(), target.getNestSubVecs()):
                block.mult(part, image)

        def apply(self, _, source, target):
            seen.update([source.getType(), target.getType()])
            source.copy(target)

    sizes = (2 * block.getLocalSize()[0], 72)
    shell, solver = PETSc.Mat().createPython((sizes, sizes), Blockwise()), Solver(pc=Blockwise())
    shell.setUp()
    solver.ksp.setOperators(shell)
    x, b, image = (PETSc.Vec().createNest(block.createVecs()) for _ in range(3))
    for step in range(3):
        for value, part in zip((1, step), b.getNestSubVecs()):
            part.set(value)
        solver.ksp.solve(b, x)
        shell.mult(x, image)
        image.axpy(-1, b)
        assert solver.ksp.getConvergedReason() > 0 and image.norm() <= 1e-8 * b.norm()
    assert seen == {"nest"}


def test_the_users_code_runs_with_the_users_threads():
    controller, seen = ThreadpoolController(), []

    def counts():
        return [library.num_threads for library in controller.lib_controllers]

    class Watching(Shell):
        def mult(self, *arguments):
            seen.append(counts())
            super().mult(*arguments)

    dense, rhs = next(sequence(side=3))
    with controller.limit(limits=2):
        users = counts()
        Solver(pc="none").converges(dense, rhs, Watching.of(to_mat(dense)))
        assert counts() == users
    assert max(users) == 2 and all(each == users for each in seen)


@pytest.mark.parametrize("pace", [0, 0.05])
def test_a_small_matrix_free_operator_gets_at_most_twice_the_products_of_cg(pace):
    products = []
    for solver in (Solver("cg", pc="redundant", rtol=1e-5), Solver(pc="redundant", rtol=1e-5)):
        pmat, random, calls = to_mat(diffusion(time=2.0)), np.random.default_rng(0), []

        class Counting(Shell):
            def mult(self, *arguments, calls=calls):
                calls.append(1)
                super().mult(*arguments)

        for step in range(25):
            dense = diffusion(time=pace * step)
            solver.converges(dense, noise(random, 144), Counting.of(to_mat(dense)), pmat=pmat)
        products.append(len(calls))
    assert products[1] <= 2 * products[0]


@pytest.mark.skipif(IS_COMPLEX, reason="the reference is real")
def test_dirichlet_rows_without_their_columns_are_recycled_or_named():
    grid = Grid(30, 30)
    matrices = (grid.diffusion(1 + grid.spot(0.1 * step, on_cells=True)) for step in range(8))
    systems = [(clamped(matrix, grid.left, columns=False), ~grid.left * grid.spot(0)) for matrix in matrices]
    for pc, is_recycled in ((GAMG, False), ({"pc_type": "jacobi"}, True)):
        cg, ours = (
            run_sequence(systems, {**kind, **pc, "ksp_rtol": 1e-8}) for kind in ({"ksp_type": "cg"}, SOLVER)
        )
        assert min(ours.reasons) > 0 and max(ours.residuals) <= 1e-8
        if is_recycled:
            assert sum(ours.iterations) < sum(cg.iterations) / 2
        else:
            assert all("A is not symmetric" in report.notes[-1] for report in ours.reports[1:])
            assert all(report.matvecs <= report.iterations + 2 for report in ours.reports[2:])


@pytest.mark.skipif(IS_COMPLEX, reason="PCDEFLATION's default space is real")
def test_a_deflating_pc_gets_plain_cg(capfd):
    grid = Grid(15, 15)
    matrix = clamped(grid.diffusion(), grid.left)
    systems = [(matrix, ~grid.left * grid.spot(step)) for step in range(3)]
    options = {"pc_type": "deflation", "deflation_pc_pc_type": "jacobi", "ksp_norm_type": "preconditioned"}
    cg, ours = (run_sequence(systems, {**kind, **options}) for kind in ({"ksp_type": "cg"}, SOLVER))
    assert min(ours.reasons) > 0 and ours.iterations == cg.iterations
    assert all("deflation" in report.notes[0] for report in ours.reports)
    assert ("PODRecycle: plain CG, since" in capfd.readouterr().err) == (WORLD.rank == 0)


def test_a_private_options_database_is_read():
    database, ksp = ctypes.c_void_p(), PETSc.KSP().create()
    capi.call("PetscOptionsCreate", ctypes.byref(database))
    words = b"-ksp_type python -ksp_python_type petsc_podrecycle.PODRecycle -ksp_podrecycle_keep 7"
    capi.call("PetscOptionsInsertString", database, words)
    capi.call("PetscObjectSetOptions", ctypes.c_void_p(ksp.handle), database)
    PETSc.Options()["ksp_podrecycle_keep"] = 3
    ksp.setFromOptions()
    solver = Solver()
    solver.ksp = ksp
    solver.counts(sequence(1))
    assert solver.report.space_size == 7


def test_options_of_cg_are_not_ignored_in_silence(capfd):
    PETSc.Options()["ksp_cg_single_reduction"] = None
    solver = Solver()
    for _ in range(2):
        solver.ksp.setFromOptions()
    assert capfd.readouterr().err.count("-ksp_cg_single_reduction belongs to") == (WORLD.rank == 0)
