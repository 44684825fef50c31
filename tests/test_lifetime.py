"""The space through options, sharing and long runs."""

import gc

import numpy as np
import pytest
from petsc4py import PETSc
from problems import (
    ALL_PRESETS,
    WORLD,
    Norm,
    Solver,
    diffusion,
    noise,
    printed,
    raises,
    refill,
    sequence,
    to_mat,
)

import petsc_podrecycle
from petsc_podrecycle import PODRecycle
from petsc_podrecycle.sequences.memory_meter import MemoryMeter


@pytest.mark.ranks
def test_space_and_settings_survive_new_contexts_and_values_in_place():
    solver, matrix = Solver(keep=30), to_mat(diffusion())
    PETSc.Options()["ksp_python_type"] = "petsc_podrecycle.PODRecycle"
    counts = []
    for dense, rhs in sequence(3):
        refill(matrix, dense)
        solver.ksp.setFromOptions()
        counts.append(solver.converges(dense, rhs, matrix))
    assert counts[2] < counts[0] / 2 and solver.report.space_size == 30


@pytest.mark.ranks
def test_reset_a_change_of_preset_and_a_change_of_type():
    solver, (first, second) = Solver(), sequence(2)
    before = solver.converges(*first)
    for preset in ("pod_stage2", "no_truncation", "auto"):
        solver.ksp.setPythonContext(PODRecycle(preset=preset, **({"keep": 20} if preset == "auto" else {})))
        assert solver.converges(*second) < 0.7 * before
    solver.ksp.reset()
    assert solver.converges(*first) == before
    solver.ksp.setType("cg")
    solver.ksp.setNormType(Norm.UNPRECONDITIONED)
    assert solver.converges(*second) == Solver("cg").converges(*second)


@pytest.mark.ranks
def test_view_and_monitor(capfd):
    solver = Solver("pod", keep=20, max_vectors=30, monitor=True)
    solver.counts(sequence(2))
    solver.ksp.view()
    output, report = printed(capfd), solver.report
    assert f"stage 1 {report.stage1_residual:.3e}" in output
    assert f"iterations {solver.iterations}, space 20 -> 20, truncations 2" in output
    assert "preset: pod" in output and "recycled space: 20 vectors" in output


def shared(system, name, comm=PETSc.COMM_WORLD):
    solver = Solver(space=name, comm=comm)
    iterations = solver.converges(*system)
    solver.ksp.destroy()
    return iterations


@pytest.mark.ranks
def test_shared_spaces_go_by_name_communicator_and_layout():
    system, other = next(sequence()), WORLD.Dup()
    cold = shared(system, "beam")
    assert shared(system, "beam") == 0
    assert shared(system, "plate") == shared(system, "beam", PETSc.Comm(other)) == cold
    petsc_podrecycle.release_space("beam", WORLD)
    assert shared(system, "beam") == cold
    assert shared(system, "plate") == shared(system, "beam", PETSc.Comm(other)) == 0
    smaller = next(sequence(side=9))
    assert shared(smaller, "beam") == Solver().converges(*smaller)
    petsc_podrecycle.release_space()
    assert shared(system, "plate") == cold
    petsc_podrecycle.release_space()


@pytest.mark.ranks
def test_a_name_keeps_few_spaces_of_communicators_that_no_solver_uses():
    system, duplicates = next(sequence()), [PETSc.Comm(WORLD.Dup()) for _ in range(7)]
    (live := Solver(space="beam", comm=duplicates[0])).converges(*system)
    cold = [shared(system, "beam", comm) for comm in duplicates[1:]]
    assert [shared(system, "beam", comm) for comm in duplicates[:2:-1]] == [0] * 4
    assert shared(system, "beam", duplicates[1]) == cold[0] > 0 == live.converges(*system)
    petsc_podrecycle.release_space()


@pytest.mark.ranks
def test_a_solver_nested_in_one_with_the_same_space_leaves_it_alone():
    inner = Solver(space="one", rtol=1e-12)

    class Nested:
        def apply(self, pc, source, target):
            inner.ksp.solve(source, target)

    inner.ksp.setOperators(to_mat(diffusion(time=1.0)))
    Solver(pc=Nested(), space="one").counts(sequence(2))
    assert "enclosing solver" in inner.report.notes[0]
    petsc_podrecycle.release_space("one")


def test_options_for_client_libraries():
    options = petsc_podrecycle.options(space="beam", ksp_rtol=1e-9)
    assert (options["ksp_podrecycle_space"], options["ksp_rtol"], options["pc_type"]) == (
        "beam",
        1e-9,
        "gamg",
    )
    assert not any("gamg" in name for name in petsc_podrecycle.options(pc_type="icc"))
    with raises(ValueError, match="keep"):
        petsc_podrecycle.options(keep=0)


def test_5000_solves_hold_memory_flat():
    dense, random = diffusion(side=4), np.random.default_rng(0)
    matrix, solver, meter = to_mat(dense), Solver(rtol=1e-2, keep=4, eigensolver="lapack"), MemoryMeter()
    solver.ksp.setOperators(matrix)
    solution, rhs = matrix.createVecs()

    def solve(count):
        for _ in range(count):
            matrix.scale(1.0001)
            rhs.array[:] = random.standard_normal(rhs.getLocalSize())
            solver.ksp.solve(rhs, solution)
            assert solver.ksp.getConvergedReason() > 0

    solve(2500)  # fills Python's free lists
    references = solver.ksp.getRefCount(), matrix.getRefCount()
    with meter.watching():
        solve(2500)
    assert meter.held < 2**18
    assert (solver.ksp.getRefCount(), matrix.getRefCount()) == references


@pytest.mark.ranks
def test_500_solvers_leave_nothing_behind():
    comm = PETSc.Comm(WORLD.Dup())
    dense, meter = diffusion(side=5), MemoryMeter()
    matrix = to_mat(dense, comm=comm)
    solution, rhs = matrix.createVecs()
    rhs.set(1.0)

    def next_communicator():
        probe = WORLD.Dup()
        number = probe.py2f()
        probe.Free()
        return number

    def live_and_die(count):
        for i in range(count):
            solver = Solver(ALL_PRESETS[i % 8], rtol=1e-1, comm=comm, max_vectors=6)
            solver.ksp.setOperators(matrix)
            for _ in range(2):
                solver.ksp.solve(rhs, solution)
            if i % 2:
                solver.ksp.destroy()
            solver.cycle = solver  # else it is the collector's
            if i % (7 + 4 * WORLD.rank) == 0:
                gc.collect(1)
            if i % 20 == 0:
                PETSc.garbage_cleanup(comm)
        del solver
        gc.collect()
        for _ in range(2):
            PETSc.garbage_cleanup(comm)

    live_and_die(100)
    communicator = next_communicator()
    with meter.watching():
        live_and_die(400)
    assert matrix.getRefCount() == rhs.getRefCount() == 1
    assert next_communicator() <= communicator
    assert meter.held < 2**20


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.ranks
@pytest.mark.builds
def test_random_sequences_options_and_layouts(seed):
    random = np.random.default_rng(seed)
    side, keep = random.integers(2, 10), random.integers(1, 30)
    choices = {
        "keep": [keep],
        "max_vectors": keep + np.array([0, 1, 20]),
        "direct": [0, 1, keep],
        "energy": [0.9, 0.9999],
        "admit": ["all", "none", 0.05],
        "inner": [True, False],
        "stage2_tol": [0, 1, 1e6],
        "inner_tol": [0, 1e6],
        "weights": ["rbf", "previous"],
        "orthogonalization": ["cg", "full"],
        "eigensolver": ["slepc", "lapack"],
        "pc_refresh": ["auto"],
    }
    options = {
        name: values[random.integers(len(values))]
        for name, values in choices.items()
        if random.random() < 0.5
    }
    if random.random() < 0.2:
        options["output_matrix"] = to_mat(noise(random, 3, side**2))
    counts = (
        None if "output_matrix" in options else list(random.multinomial(side**2, random.dirichlet([0.3] * 3)))
    )
    counts = counts and [*counts[: WORLD.size - 1], sum(counts[WORLD.size - 1 :])]
    preset = "auto" if seed % 3 == 0 else ALL_PRESETS[seed % 8]
    solver = Solver(preset, rtol=10.0 ** -random.integers(2, 11), **options)
    for dense, rhs in sequence(7, side, seed, pace=10 ** random.uniform(-4, 0)):
        rhs = noise(random, len(rhs)) if random.random() < 0.3 else rhs
        guess = noise(random, len(rhs)) if random.random() < 0.3 else None
        solver.converges(dense, rhs, to_mat(dense, counts=counts), guess=guess)
