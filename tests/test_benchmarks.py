"""The benchmarks and their models, in small."""

import json
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from launching import ROOT, python
from petsc4py import PETSc

from benchmarks import virtual_ranks
from benchmarks.critical_path import END, ENTER, LEAVE, RECEIVE, SEND, critical_path
from benchmarks.large import GAMG
from benchmarks.peers import INDEFINITE, MODELS
from benchmarks.taylor_hood import kept_fieldsplit, taylor_hood
from petsc_podrecycle.cli.apart import race_apart
from petsc_podrecycle.sequences.contender import CG, Contender
from petsc_podrecycle.sequences.peers import BOTH, with_options
from petsc_podrecycle.sequences.race import race


@pytest.mark.parametrize("name", MODELS)
def test_each_model_gives_distinct_symmetric_systems(name):
    if name == "quadratic_beam":
        pytest.importorskip("dolfinx", minversion="0.7")
    solutions, least = [], []
    for system in MODELS[name](
        0.25 if name in INDEFINITE else 0.12,
        count={"plane_plasticity": 14, "rubber": 12, "buckling": 25}.get(name, 5),
    ):
        dense = system.matrix[:, :]
        np.testing.assert_allclose(dense, dense.T, atol=1e-12 * abs(dense).max())
        least.append(np.linalg.eigvalsh(dense)[0])
        solutions.append(np.linalg.solve(dense, system.rhs.array))
        system.solution.array[:] = solutions[-1]
    assert (min(least) < 0) == (name in INDEFINITE)
    assert np.linalg.matrix_rank(np.array([x / np.linalg.norm(x) for x in solutions]), 1e-6) >= 4


def test_the_taylor_hood_bar_is_a_saddle_point_that_both_solvers_solve():
    for system in taylor_hood(0.04, count=1):
        dense, (is_pressure, *_) = system.matrix[:, :], system.matrix.getAttr("fields")
        np.testing.assert_allclose(dense, dense.T, atol=1e-12)
        assert np.count_nonzero(np.linalg.eigvalsh(dense) < 0) == np.count_nonzero(is_pressure)
    ours = with_options(BOTH, "ours", ksp_podrecycle_fallback="auto")
    for result in race(taylor_hood(0.12, count=2), [ours, kept_fieldsplit(GAMG)], {"ksp_max_it": 100}):
        assert max(result.residuals) < 1e-6


def test_each_solver_drives_its_own_run_of_a_model():
    model = partial(MODELS["ibeam"], 0.12, count=6)
    field = [CG, Contender("loose", {**CG.options, "ksp_rtol": 0.3}), replace(CG, name="brief", systems=2)]
    apart = race_apart(model, field, {})

    assert [r.iterations for r in apart] == [race(model(), [c], {})[0].iterations[: c.systems] for c in field]
    assert apart[1].iterations != race(model(), field, {})[1].iterations


@pytest.mark.parametrize(
    ("module", "flags"),
    [
        ("wide", ["--sequences", "buckling", "shell"]),
        ("parts", ["--sequences", "rubber", "--systems", "5"]),
        ("large", ["--sequences", "plane"]),
    ],
)
def test_the_benchmarks_run_in_small(module, flags):
    lines = python("-m", f"benchmarks.{module}", *flags, "--size", "0.25", cwd=ROOT).stdout.splitlines()
    rows = {"wide": 2, "parts": 1, "large": 3 + PETSc.Sys.hasExternalPackage("hypre")}[module]
    assert sum(line.startswith("| ") for line in lines) == 2 + rows
    assert not re.search("nan|failed", " ".join(lines))


@pytest.mark.every_core
def test_quick_run_of_the_papers_experiments(tmp_path):
    python("-m", "benchmarks.paper", "--quick", "--output", tmp_path, cwd=ROOT, ranks=2)
    assert len(list(tmp_path.glob("*.png"))) == 6
    counts = json.loads((tmp_path / "pancake.json").read_text())["output_weights"]["iterations"]
    assert set(counts) == {"ideal", "previous", "rbf"} and all(
        0 < each[1] <= each[0] for each in counts.values()
    )
    for problem in ("pancake", "ibeam"):
        for result in json.loads((tmp_path / f"{problem}.json").read_text())["runs"].values():
            assert result["costs"]["No truncation"][1] < result["costs"]["FOM"][1]


@pytest.mark.parametrize("sequence", ["topology", "phase_field", "ibeam_no_modes"])
def test_quick_run_of_the_benchmark(sequence, tmp_path):
    flags = "--size", 0.2, "--sequences", sequence, "--same-systems", "--output", tmp_path
    python("-m", "benchmarks.peers", *flags, cwd=ROOT)
    path = tmp_path / f"{sequence}-1.json"
    results = json.loads(path.read_text())
    assert len(results) >= 5 and all(max(result["residuals"]) <= 1e-6 for result in results[-2:])
    for only in (results, results[:2], [results[0], results[-1]]):  # as --only leaves them
        path.write_text(json.dumps(only))
        output = python("-m", "benchmarks.summary", tmp_path, cwd=ROOT).stdout
        row, means = output.splitlines()[2], re.findall(r"geometric mean.* (\S+) \|", output)
        gain = sum(only[0]["seconds"]) / sum(only[-1]["seconds"])
        is_solved = min(only[0]["reasons"]) > 0
        assert means == [f"{gain:.1f}"] * (only[-1] is results[-1] and is_solved)
        assert len(re.findall(r"\d+\.\d+|failed|solved", row)) == len(only) + (only[-1] is results[-1])
        (tmp_path / "performance.png").unlink()


def test_quick_run_of_the_kernel_benchmark():
    assert python("-m", "benchmarks.kernels", "--size", 0.2, cwd=ROOT).stdout.count("% |") == 8


def test_the_critical_path_follows_the_latest_message_and_the_slowest_rank():
    early = [
        (1, 0.5, SEND, 1, 7, 0),
        (4, 0.6, ENTER, 1, 0, 0),
        (6, 0.6, LEAVE, 1, 0, 0),
        (7, 2.6, END, 0, 0, 0),
    ]
    late = [
        (2, 0.1, RECEIVE, 0, 7, 0),
        (5, 1.1, ENTER, 1, 0, 0),
        (6, 1.1, LEAVE, 1, 0, 0),
        (7, 1.4, END, 0, 0, 0),
    ]
    assert critical_path([np.array(early), np.array(late)]) == pytest.approx((0.5 + 1 + 2, 1, 1, 1.3), 1e-4)


def test_no_virtual_rank_holds_much_of_a_coarse_level():
    finest, first, *deep = virtual_ranks.hierarchy(216, 20000)
    assert max(level.entries.max() for level in (first, *deep)) <= finest.entries.min() / 3
    assert max(level.blocks_a_row for level in deep) < 120 and np.count_nonzero(deep[0].entries) < 216 / 2
