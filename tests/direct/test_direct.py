"""The direct solver against NumPy: any type of Mat, the true cause of a failure, and no trace left."""

import ctypes
import signal
from contextlib import closing, suppress

import numpy as np
import pytest
import scipy.sparse as sp
from changing import Changing, membrane
from grids import run_sequence, sparse_mat, stokes
from launching import python
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver, gathered, to_mat, to_vec

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.clients import RECYCLED_GAMG, SOLVER
from petsc_podrecycle.direct.packages import BadPivot, Form, NoFactor, is_offered, packages_for
from petsc_podrecycle.direct.solver import DirectSolver

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.builds,
    pytest.mark.skipif(IS_COMPLEX or not is_offered("mumps"), reason="needs a real PETSc with MUMPS"),
]
each_package = pytest.mark.parametrize("package", packages_for(Form.CHOLESKY, WORLD.size))
DEFINITE = membrane(10, 2)
INDEFINITE = (DEFINITE - 0.3 * sp.diags(DEFINITE.diagonal())).tocsr()


def direct(*packages):
    return closing(DirectSolver(PETSc.COMM_WORLD, "test_", packages))


def error(solver, matrix, entries, transposed=False):
    rhs, x = np.cos(np.arange(entries.shape[0])), matrix.createVecRight()
    solver.solve(to_vec(matrix, rhs), x, transposed)
    exact = np.linalg.solve((entries.T if transposed else entries).toarray(), rhs)
    return abs(gathered(x.array_r) - exact).max() / abs(exact).max()


@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "mpiaij", "mpibaij", "mpisbaij", "dense", "nest"])
@pytest.mark.parametrize("form", Form)
def test_each_form_takes_each_type(form, kind):
    entries = DEFINITE if form is Form.CHOLESKY else INDEFINITE
    if form is Form.LU and "sbaij" not in kind:
        entries = entries + 0.1 * sp.triu(entries, 1)
    matrix = Changing(entries, 2, kind).mat
    with direct() as solver:
        solver.factor(matrix, form)
        assert max(error(solver, matrix, entries, transposed) for transposed in (False, True)) < 1e-10
        assert solver.is_definite == (form is Form.CHOLESKY)


@each_package
def test_a_bad_pivot_is_named_and_the_next_factorisation_is_logged(package):
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatCholFctrNum")
    with direct(package) as solver:
        with pytest.raises(BadPivot, match="not positive definite"):
            solver.factor(sparse_mat(INDEFINITE), Form.CHOLESKY)
        before = event.getPerfInfo()
        solver.factor(matrix := sparse_mat(DEFINITE), Form.CHOLESKY)
        assert error(solver, matrix, DEFINITE) < 1e-10
    assert (
        event.getPerfInfo()["count"] == before["count"] + 1 and event.getPerfInfo()["time"] > before["time"]
    )


def test_mumps_gets_more_work_space_for_delayed_pivots():
    entries = stokes(20).tolil()
    entries[:760, :760] = 1e-7 * sp.eye(760)
    matrix = sparse_mat(entries.tocsr())
    with direct() as solver:
        solver.users_options = {
            "mat_mumps_icntl_14": "1",
            "mat_mumps_icntl_12": "1",
            "mat_mumps_icntl_8": "0",
        }
        analyses = []
        solver.factor(matrix, Form.LDLT, np.zeros(matrix.getLocalSize()[0]), admit=analyses.append)
        assert error(solver, matrix, entries) < 1e-6 and len(analyses) > 1


def test_a_limit_that_mumps_cannot_keep_is_not_called_singular():
    matrix = sparse_mat(membrane(150, 2))
    with direct("mumps") as solver, pytest.raises(NoFactor, match="memory|work space") as caught:
        solver.users_options = {"mat_mumps_icntl_23": "1"}
        solver.factor(matrix, Form.CHOLESKY)
    assert not isinstance(caught.value, BadPivot)


@pytest.mark.parametrize("prefix", ["own", "own podrecycle_factor_", "podrecycle_factor_"])
def test_the_options_of_mumps_act_under_each_prefix(prefix):
    """Without pivoting, a saddle point has no factor."""
    entries, options = stokes(6), {**SOLVER, **RECYCLED_GAMG, "ksp_podrecycle_fallback": "auto"}
    systems, static = (
        [(entries, np.ones(entries.shape[0]))],
        {"mat_mumps_cntl_4": 0.1, "mat_mumps_icntl_8": 0},
    )
    assert run_sequence(systems, options).iterations == [1]
    if prefix.startswith("own"):
        options |= {prefix[4:] + name: value for name, value in static.items()}
    else:
        for name, value in static.items():
            PETSc.Options(prefix)[name] = value
    assert run_sequence(systems, options).iterations[0] > 1


@each_package
def test_the_programs_random_numbers_go_on(package):
    line, library = membrane(24), ctypes.CDLL(None)
    matrix = sparse_mat(sp.kronsum(line, sp.diags([-1.0, 2, -1], [-1, 0, 1], (24, 24))))
    library.srand(3)
    expected = [library.rand() for _ in range(2)]
    library.srand(3)
    first = library.rand()
    with direct(package) as solver:
        solver.factor(matrix, Form.CHOLESKY)
    assert [first, library.rand()] == expected


def test_the_programs_handlers_of_signals_keep_their_flags():
    def actions():
        found = [ctypes.create_string_buffer(256) for _ in range(3)]
        for number, action in zip((signal.SIGTERM, signal.SIGABRT, signal.SIGINT), found):
            ctypes.CDLL(None).sigaction(int(number), None, action)
        return [(action.raw[:8], action.raw[136:139]) for action in found]  # the function and its flags

    matrix = sparse_mat(sp.kronsum(membrane(24), sp.diags([-1.0, 2, -1], [-1, 0, 1], (24, 24))))
    handler = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        before, solver = actions(), Solver(pc=RecycledGAMG(factor="always", factor_memory=100))
        solver.solve(matrix, np.ones(24**3))
        assert solver.report.method == "factor" and actions() == before
    finally:
        signal.signal(signal.SIGTERM, handler)


def test_threads_for_mumps_leave_the_coarsest_level_alone(capfd):
    entries = membrane(60)
    options = {**SOLVER, **RECYCLED_GAMG, "mat_mumps_use_omp_threads": 2}
    options |= {"pc_recycledgamg_factor": "never", "pc_recycledgamg_coarse_solver": "mumps"}
    assert run_sequence([(entries, np.ones(3600))], options).errors[0] < 1e-4
    assert WORLD.bcast("-mat_mumps_use_omp_threads has no effect" in capfd.readouterr().err)


def test_more_threads_than_ranks_do_not_crash_the_next_factorisation():
    matrix = sparse_mat(DEFINITE)
    with direct("mumps") as solver:
        solver.users_options = {"mat_mumps_use_omp_threads": str(WORLD.size + 1)}
        with suppress(PETSc.Error):  # not every PETSc refuses them
            solver.factor(matrix, Form.CHOLESKY)
        solver.close()
        solver.users_options = {}
        solver.factor(matrix, Form.CHOLESKY)
        assert error(solver, matrix, DEFINITE) < 1e-10


@pytest.mark.parametrize("factor", ["always", "never"])
def test_an_sbaij_matrix_keeps_its_option(factor):
    entries = DEFINITE.toarray()
    matrix = to_mat(entries, "sbaij")
    matrix.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
    Solver(pc=RecycledGAMG(factor=factor)).converges(entries, np.ones(len(entries)), matrix)
    first = matrix.getOwnershipRange()[0]
    assert matrix.getRow(first)[1][0] == entries[first, first]


LEAK = """
import ctypes, sys, petsc4py
petsc4py.init(["leak", "-malloc_debug"])
sys.path[:0] = sys.argv[1:]
from test_direct import *
matrix, used = sparse_mat(INDEFINITE), ctypes.c_double()
for _ in range(3):
    with direct() as solver, pytest.raises(BadPivot):
        solver.factor(matrix, Form.CHOLESKY)
    ctypes.PyDLL(PETSc.__file__).PetscMallocGetCurrentUsage(ctypes.byref(used))
    print(used.value)
"""


@pytest.mark.skipif(WORLD.size > 1, reason="it starts a program of its own")
def test_a_failed_factorisation_frees_its_memory(request):
    _, second, third = map(
        float, python("-c", LEAK, request.path.parent, request.path.parents[1]).stdout.split()
    )
    assert second > 0 and third - second < DEFINITE.nnz
