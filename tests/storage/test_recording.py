import numpy as np
import pytest
from petsc4py import PETSc
from problems import WORLD, Shell, Solver, dense_of, diffusion, gathered, raises, sequence, to_mat

from petsc_podrecycle.models.ibeam import twisted_beam
from petsc_podrecycle.sequences.contender import CG, recycling
from petsc_podrecycle.sequences.discovery import find_systems
from petsc_podrecycle.sequences.race import race
from petsc_podrecycle.sequences.replay import replay

pytestmark = [pytest.mark.ranks, pytest.mark.builds]


@pytest.mark.parametrize("kind", ["aij", "sbaij", "dense"])
def test_everything_comes_back(kind, folder):
    dense, rhs = diffusion(floating=True), np.cos(np.arange(144) * np.pi)
    matrix, pmat = to_mat(dense, kind), to_mat(dense + np.eye(144))
    matrix.setNullSpace(PETSc.NullSpace().create(constant=True))
    solver = Solver(record=folder, rtol=1e-7)
    for guess in (None, np.arange(144.0)):
        solver.converges(dense, rhs, matrix, pmat=pmat, guess=guess)
    assert len(list(folder.glob("[AP]_*"))) == 2
    guesses = []
    for system in replay(find_systems(folder)):
        np.testing.assert_array_equal(dense_of(system.matrix), dense)
        np.testing.assert_array_equal(dense_of(system.preconditioning_matrix), dense + np.eye(144))
        np.testing.assert_array_equal(gathered(system.rhs.array), rhs)
        assert system.matrix.getNullSpace().hasConstant() and system.tolerances["rtol"] == 1e-7
        guesses.append(system.guess and list(gathered(system.guess.array)))
    assert guesses == [None, list(range(144))]


def test_a_later_run_adds_to_a_recording(folder):
    Solver(record=folder).counts(sequence(2))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    WORLD.Barrier()
    Solver(record=folder).counts(sequence(1, side=9))
    assert all(path.read_bytes() == contents for path, contents in before.items())
    results = race(replay(find_systems(folder)), [CG, recycling("auto")], {"pc_type": "jacobi"})
    assert len(results[1].residuals) == 3 and max(results[1].residuals) <= 1e-8


def test_a_replayed_solid_has_what_gamg_needs(folder):
    live = race(twisted_beam(0.2, 3), [recycling("recorder", record=str(folder))], {})[0]
    for system in replay(find_systems(folder)):
        assert system.matrix.getBlockSize() == 3
        assert len(system.matrix.getNearNullSpace().getVecs()) == 6
    replayed = race(replay(find_systems(folder)), [recycling("auto")], {})[0]
    assert replayed.iterations == pytest.approx(live.iterations, rel=0.1)


def test_a_matrix_free_operator_cannot_be_recorded(folder):
    dense, rhs = next(sequence())
    with raises(ValueError, match="record needs assembled matrices"):
        Solver(pc="none", record=folder).solve(Shell.of(to_mat(dense)), rhs)
