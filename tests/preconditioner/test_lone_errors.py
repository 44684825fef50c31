"""An error on one rank, anywhere in a set-up, and Ctrl-C anywhere in the numerics."""

import gc
import signal
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from elements import Body
from grids import Grid, clamped, sparse_mat, stokes, tied
from problems import IS_COMPLEX, WORLD, Solver, raises

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.direct.packages import Form, package_for

pytestmark = [pytest.mark.ranks, pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")]
GRID = Grid(50, 24)
PLATE = clamped(GRID.elasticity(), np.repeat(GRID.left, 2))
ALLOCATIONS = {"empty", "zeros", "array", "arange", "repeat", "astype"}


def system(kind):
    """Entries, their layout, and the options of the PC."""
    if kind == "quadratic":
        body = Body("P2 triangles", 20, 8)
        return body.matrix, {"block": 2, "modes": body.modes}, {"factor": "never"}
    if kind == "by component":
        order = np.arange(PLATE.shape[0]).reshape(-1, 2).T.ravel()
        return PLATE[order][:, order], {}, {"factor": "never"}
    if kind == "stiff":
        entries = tied(PLATE, GRID.cells[500:560], 1e3, 0)
        return entries, {"block": 2, "modes": GRID.rigid_body_modes()}, {"factor": "never"}
    return PLATE, {"block": 2}, {"factor": "always"}


def is_allocation(file, function):
    return function in ALLOCATIONS and "collectives" not in file


def is_in_numerics(file, function):
    """Between two calls from PETSc, a signal is as much the program's as one in its own code."""
    return any(f"/{folder}/" in file for folder in ("amg", "matrix", "solver"))


@contextmanager
def at_call(number, action, counts):
    """On the last rank, at that call by the package of a C function, among those that it `counts`.

    Yields the count of those calls.
    """
    calls = [0]

    def watch(frame, event, function):
        _, is_ours, file = frame.f_code.co_filename.rpartition("petsc_podrecycle")
        if event == "c_call" and is_ours and counts(file, function.__name__):
            calls[0] += 1
            if calls[0] == number:
                action()

    sys.setprofile(watch if WORLD.rank == WORLD.size - 1 else None)
    try:
        yield calls
    finally:
        sys.setprofile(None)


def run_out_of_memory():
    raise MemoryError("on one rank")


@pytest.fixture(autouse=True)
def without_collector():
    """PETSc destroys collectively, so nothing of PETSc's may wait for a rank's own collector."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("kind", ["quadratic", "by component", "stiff", "factor"])
def test_a_rank_that_runs_out_of_memory_in_a_set_up_ends_it_on_all(kind):
    if kind == "factor" and (WORLD.size == 1 or not package_for(Form.CHOLESKY, WORLD.size)):
        pytest.skip("needs MUMPS, since multigrid takes over from a CHOLMOD that lacks memory")
    entries, layout, options = system(kind)
    matrix = sparse_mat(entries, **layout)

    def new_solver():
        solver = Solver("cg", pc=RecycledGAMG(**options), rtol=1e-6)
        solver.ksp.setOperators(matrix)
        return solver

    new_solver().ksp.setUp()  # fills the caches of the process
    with at_call(0, None, is_allocation) as calls:
        (solver := new_solver()).ksp.setUp()
    count, failures = max(WORLD.allgather(calls[0])), 0
    for number in range(1, count):
        solver.ksp.destroy()
        solver, cause = new_solver(), None
        try:
            with at_call(number, run_out_of_memory, is_allocation):
                solver.ksp.setUp()
        except Exception as error:
            cause = str(error.__cause__ or error)
        assert set(WORLD.allgather(cause)) in ({"on one rank"}, {None})  # a direct solver's is a refusal
        assert solver.ksp.getPC().getRefCount() == 2  # the KSP's and this one
        failures += cause is not None
    assert failures > 20
    assert solver.converges(entries, np.ones(entries.shape[0]), matrix) < 60


@pytest.mark.parametrize("kind", ["definite", "saddle point"])
def test_ctrl_c_on_one_rank_ends_the_solve_on_all_and_the_next_one_works(kind):
    entries = PLATE if kind == "definite" else stokes(12)
    matrix, load = sparse_mat(entries), np.random.default_rng(0).standard_normal(entries.shape[0])

    def new_solver():
        return Solver(pc=RecycledGAMG(factor="never"), rtol=1e-6, fallback="auto")

    with at_call(0, None, is_in_numerics) as calls:
        new_solver().solve(matrix, load)
    count = max(WORLD.allgather(calls[0]))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for share in np.linspace(0.05, 0.8, 12):  # after the last iteration it reaches one rank only
            solver = new_solver()
            with (
                raises(KeyboardInterrupt, ""),
                at_call(int(share * count), lambda: signal.raise_signal(signal.SIGINT), is_in_numerics),
            ):
                solver.solve(matrix, load)
            assert solver.ksp.getRefCount() == 1
            solver.converges(entries, load, matrix)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
