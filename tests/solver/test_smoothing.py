"""The minimal-residual finish of `auto`, against the same solver without it."""

import numpy as np
import pytest
from problems import Reason, Solver, diffusion, gathered, noise, residual

from petsc_podrecycle.solver import stopping


def second_solve(seed, test=None):
    """The residual norms that the monitor was given, the true ones of its iterates, and the solution."""
    dense, (first, rhs) = diffusion(16, seed=seed), noise(np.random.default_rng(seed), 2, 256)
    solver, reported, true = Solver(rtol=1e-6, keep=2), [], []
    solver.converges(dense, first)

    def monitor(ksp, iteration, norm):
        reported.append(norm / np.linalg.norm(rhs))
        true.append(residual(dense, rhs, gathered(ksp.getSolution().array_r)))

    solver.ksp.setMonitor(monitor)
    if test:
        solver.ksp.setConvergenceTest(test)
    solution = solver.solve(dense, rhs)
    assert solver.reason > 0 and residual(dense, rhs, solution) <= 1e-6
    assert len(reported) == solver.iterations + 1
    assert reported == pytest.approx(true, rel=1e-3)
    return reported, solution


def test_it_saves_iterations_and_changes_only_the_last(monkeypatch):
    smoothed = [second_solve(seed)[0] for seed in range(6)]
    monkeypatch.setattr(stopping, "REACH", 0)
    plain = [second_solve(seed)[0] for seed in range(6)]
    for short, long in zip(smoothed, plain):
        assert short[:-1] == pytest.approx(long[: len(short) - 1], rel=1e-6)
    assert sum(map(len, smoothed)) <= sum(map(len, plain)) - 6


def test_cg_goes_on_undisturbed_when_the_users_test_asks_for_more(monkeypatch):
    def stricter(ksp, iteration, norm):
        return Reason.CONVERGED_ATOL if norm < 1e-8 else 0

    history, solution = second_solve(0, stricter)
    monkeypatch.setattr(stopping, "REACH", 0)
    plain_history, plain_solution = second_solve(0, stricter)
    assert len(history) == len(plain_history)
    assert np.count_nonzero(~np.isclose(history, plain_history, rtol=1e-3, atol=0)) == 1
    assert np.linalg.norm(solution - plain_solution) <= 1e-12 * np.linalg.norm(solution)
