"""What the monitor's line and the summary tell."""

import re
import time

import numpy as np
import pytest
from grids import Grid, buckled, clamped, skewed, sparse_mat
from problems import IS_COMPLEX, WORLD, Solver, printed

from petsc_podrecycle import RecycledGAMG, options, release_space
from petsc_podrecycle.backend.log import Kind
from petsc_podrecycle.direct.packages import Form, package_for

pytestmark = [pytest.mark.ranks, pytest.mark.builds]
real = pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")
GRID = Grid(40, 12)
FIXED = np.repeat(GRID.left, 2)


def solve(solver, contrast=0.0, step=0):
    entries = clamped(GRID.elasticity(1 + contrast * GRID.spot(0.0, on_cells=True)), FIXED)
    matrix = sparse_mat(entries, block=2, modes=GRID.rigid_body_modes())
    return solver.converges(entries, np.tile([0.1 * step, -1], GRID.size) * ~FIXED, matrix)


@real
def test_the_line_ends_with_the_method_what_was_rebuilt_and_the_seconds(capfd):
    solver = Solver(pc=RecycledGAMG(factor="never"), monitor=True)
    for step, contrast in enumerate([0, 1e-3, 1e3]):
        solve(solver, contrast, step)
    ends = re.findall(
        r"^ +PODRecycle solve \d: residual .*; method multigrid, rebuilt (.*), \d+\.\d{3} s$",
        printed(capfd),
        re.M,
    )
    assert ends == ["smoother + interpolation", "smoother", "smoother + coarse problem"]


@real
def test_the_record_adds_up_and_is_printed_once_at_the_end(capfd):
    solver, counts, seconds = Solver(pc=RecycledGAMG(factor="never"), summary=True), [], []
    start = time.perf_counter()
    for step in range(3):
        counts.append(solve(solver, 1e3 * (step == 2), step))
        seconds.append(solver.report.seconds)
    elapsed, summary = max(WORLD.allgather(time.perf_counter() - start)), solver.context.summary
    assert WORLD.allgather(summary) == [summary] * WORLD.size and not printed(capfd)
    assert (summary.solves, summary.iterations, dict(summary.methods)) == (3, sum(counts), {"multigrid": 3})
    assert min(summary.seconds.values()) > 0 and sum(summary.seconds.values()) == pytest.approx(sum(seconds))
    assert sum(seconds) < elapsed and len(summary.peak_megabytes) == 2
    assert (
        summary.decisions["interpolation: there was none"]
        == 1
        == summary.decisions["coarse problem: the old one no longer pays"]
    )
    solver.ksp.destroy()
    assert printed(capfd) == f"{summary}\n" and str(summary).count("\n") < 30


def test_solvers_that_share_a_name_share_a_summary(capfd):
    for step in range(3):
        solver = Solver(space="beam", summary=True, pc_refresh="auto")
        solve(solver, step=step)
        solver.ksp.destroy()
    assert not printed(capfd)
    release_space("beam")
    assert re.findall(r"summary: (\d) solves", printed(capfd)) == ["3"]


def test_tips_rest_on_the_figures():
    solver = Solver()
    solve(solver)
    assert [tip.split(". ")[0] for tip in solver.context.summary.tips] == [
        f"A solve takes {solver.iterations} iterations",
        "There was one solve",
    ]
    entries = buckled(clamped(GRID.elasticity(), FIXED), 3)
    solver.solve(sparse_mat(entries, block=2), np.cos(np.arange(len(FIXED))))
    first, *others = solver.context.summary.tips
    assert first.startswith("1 of the solves failed") and "fallback auto" in first and len(others) == 1


@real
def test_an_attempt_that_was_given_up_shows_with_its_iterations_and_its_time():
    solver, entries = (
        Solver(pc=RecycledGAMG(factor="never"), fallback="auto"),
        clamped(GRID.elasticity(), FIXED),
    )
    solver.converges(
        entries := buckled(entries, 3), np.cos(np.arange(len(FIXED))), sparse_mat(entries, block=2)
    )
    summary = solver.context.summary
    iterations, seconds = summary.abandoned["CG"]
    assert iterations < summary.iterations and 0 < seconds < sum(summary.seconds.values())
    assert re.search(rf"abandoned\n +CG +[\d.]+ s +\d+%, {iterations} iterations", str(summary))
    assert WORLD.allgather(summary) == [summary] * WORLD.size


@real
def test_each_decision_names_its_own_cause():
    solver = Solver(pc=(context := RecycledGAMG(factor="never", rebuild_above=0)))
    for step in range(3):
        if step == 2:
            context.rebuild()
        solve(solver, step, step)
    causes = {each.removeprefix("interpolation: ") for each in solver.context.summary.decisions}
    assert {"a solve took more than 0 iterations", "the program asked for it"} <= causes
    if package_for(Form.CHOLESKY, WORLD.size):
        solve(solver := Solver(pc=RecycledGAMG(factor="always")))
        assert "method factor: -pc_recycledgamg_factor is always" in solver.context.summary.decisions


@real
def test_no_tip_asks_for_a_symmetric_matrix():
    solver, entries = (
        Solver(pc=RecycledGAMG(factor="never"), fallback="auto"),
        clamped(GRID.elasticity(), FIXED),
    )
    solver.converges(entries := skewed(entries, 0.01), 1.0 * ~FIXED, sparse_mat(entries, block=2))
    assert not solver.context._attached()._log.of(Kind.SET_UP_TIP)


@real
@pytest.mark.parametrize("preset", ["cg", "auto"])
def test_the_preconditioner_has_a_summary_of_its_own_under_any_solver(preset, capfd):
    solver = Solver(preset, pc=RecycledGAMG(factor="never", summary=True))
    iterations = sum(solve(solver, 1e3 * (step == 2), step) for step in range(3))
    assert not printed(capfd)
    solver.ksp.destroy()
    text = printed(capfd)
    assert text.startswith(
        f"RecycledGAMG summary: 3 solves (3 with multigrid), 0 failed, {iterations} iterations"
    )
    assert "1 x interpolation: there was none" in text and "preconditioner applications" in text


def test_a_keyword_of_both_contexts_goes_to_the_solver():
    chosen = options(multigrid="recycled", summary=True, memory=500)
    assert {name for name in chosen if name.endswith(("summary", "memory"))} == {
        "ksp_podrecycle_summary",
        "ksp_podrecycle_memory",
    }
