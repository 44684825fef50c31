"""What the monitor's line and the summary tell."""

import re
import time

import numpy as np
import pytest
from grids import Grid, buckled, clamped, sparse_mat
from problems import IS_COMPLEX, WORLD, Solver, printed

from petsc_podrecycle import RecycledGAMG, release_space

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
