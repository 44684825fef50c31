"""The advice of `podrecycle compare`."""

import json
import re

import numpy as np
import pytest
import scipy.io
from coupled import coupled
from grids import Grid, buckled, clamped, run_sequence, skewed, stokes
from launching import podrecycle

from petsc_podrecycle.cli.display import table
from petsc_podrecycle.clients import SOLVER
from petsc_podrecycle.sequences.contender import CG, Contender, Result, options_of
from petsc_podrecycle.sequences.race import _has_clearly_lost

GRID = Grid(60, 6)
FIXED = np.repeat(GRID.left, 2)
SYSTEMS = [
    (
        clamped(GRID.elasticity(1 + GRID.spot(0.1 * step, on_cells=True)), FIXED),
        ~FIXED * (1.0 + step * np.repeat(GRID.y, 2)),
    )
    for step in range(3)
]


def summary(*arguments, **options):
    return json.loads(podrecycle("compare", *arguments, "--json", **options).stdout)


@pytest.fixture
def beam(tmp_path):
    for step, (matrix, rhs) in enumerate(SYSTEMS):
        scipy.io.mmwrite(tmp_path / f"K{step}.mtx", matrix)
        np.savetxt(tmp_path / f"f{step}.txt", rhs)
    np.savetxt(tmp_path / "nodes.csv", np.column_stack([GRID.x, GRID.y]), delimiter=",", header="x,y")
    return tmp_path


def test_the_baseline_is_the_recorded_programs_solver(tmp_path):
    options = {"pc_type": "icc", "pc_factor_levels": 2, "ksp_norm_type": "preconditioned", "ksp_rtol": 1e-4}
    run_sequence(SYSTEMS, {**SOLVER, **options, "ksp_podrecycle_record": tmp_path})
    found = summary(tmp_path)
    assert (
        found["solvers"][0]["iterations"] == run_sequence(SYSTEMS, {"ksp_type": "cg", **options}).iterations
    )
    assert found["norm"] == "preconditioned"
    assert "-pc_type icc, all in the preconditioned norm" in podrecycle("compare", tmp_path).stdout

    for path in tmp_path.glob("system_*.json"):  # as version 0.1.0 wrote them
        description = json.loads(path.read_text())
        del description["norm_type"], description["pc_options"]
        path.write_text(json.dumps(description))
    assert summary(tmp_path)["norm"] == "unpreconditioned"


@pytest.mark.parametrize("ranks", [1, 2])
def test_coordinates_give_rigid_body_modes_and_their_lack_is_named(beam, ranks):
    plain = podrecycle("compare", beam, "--json", ranks=ranks)
    helped = podrecycle("compare", beam, "--json", "--coordinates", beam / "nodes.csv", ranks=ranks)
    without, with_modes = (json.loads(done.stdout)["solvers"] for done in (plain, helped))
    assert with_modes[0]["total_iterations"] < without[0]["total_iterations"] / 2
    assert "handicaps CG" in plain.stderr and "handicaps CG" not in helped.stderr
    assert "K1.mtx with f1.txt" in plain.stderr and "Skipped:\n  nodes.csv" in plain.stderr
    names = [solver["name"] for solver in without]
    assert names[:6] == [
        "CG",
        "auto",
        "auto, pc_refresh auto",
        "CG, tuned GAMG",
        "CG, RecycledGAMG",
        "PODRecycle, RecycledGAMG",
    ]
    assert without[6]["iterations"] == [1, 1, 1] and not any(solver["failures"] for solver in without)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_matrix_alone_races_on_random_loads_and_no_count_is_negative(ranks, tmp_path):
    scipy.io.mmwrite(tmp_path / "beam.mtx", SYSTEMS[0][0])
    done = podrecycle("compare", tmp_path, "--json", ranks=ranks)
    found = json.loads(done.stdout)
    assert found["systems"] == 10 and "beam.mtx with random loads" in done.stderr
    solvers = {each["name"]: each for each in found["solvers"]}
    assert solvers["kept GAMG, guess"]["iterations"][0] > 1
    ours = solvers["CG, RecycledGAMG"]  # it asks for a set-up between two solves
    assert (
        ours["matvecs"] == ours["iterations"]
        and min(min(each["matvecs"], default=0) for each in solvers.values()) >= 0
    )


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        (
            "a_STIF1.mtx",
            "-1,1, -1,1, 9.5\n-1,2, -1,1, -2.5\n1,1, -1,1, 2.5\n-1,2, -1,2, 9.5\n1,1, 1,1, 4\n1,2, 1,2, 4\n",
            "Abaqus",
        ),
        (
            "a.rsa",
            "A title\n 3 1 1 1\nRSA 2 2 3 0\n(16I5) (16I5) (5E16.8)\n 1 3 4\n 1 2 2\n 2.0 -1.0 2.0\n",
            "readHB",
        ),
    ],
)
def test_a_format_that_is_not_read_is_named_with_advice(name, text, words, tmp_path):
    (tmp_path / name).write_text(text)
    assert words in podrecycle("compare", tmp_path, status=2).stderr


def test_coordinates_of_the_wrong_size_are_refused(beam):
    np.savetxt(beam / "nodes.csv", np.ones((5, 3)) / 2)
    errors = podrecycle("compare", beam, "--coordinates", beam / "nodes.csv", status=2).stderr
    assert "nodes.csv: --coordinates needs one array" in errors


def test_a_direct_solver_is_recommended_where_it_wins(beam):
    """Jacobi takes thousands of iterations on this beam, whose factor is a narrow band."""
    found = summary(beam, "-pc_type", "jacobi")
    winner, paste = found["winner"], found["recommended_options"]
    assert [each["name"] for each in found["solvers"]][7].startswith("kept factor")
    # Three solvers rest on that factor, and the clock decides between them.
    assert any(words in paste for words in ("-ksp_type preonly", "-ksp_reuse_preconditioner", "RecycledGAMG"))
    assert ("-ksp_reuse_preconditioner" in paste) == winner.startswith("kept ") and "jacobi" not in paste


def test_a_recorded_guess_does_not_disqualify_the_direct_solver(tmp_path):
    systems = [(*system, "last") for system in SYSTEMS]
    run_sequence(systems, {**SOLVER, "pc_type": "icc", "ksp_podrecycle_record": tmp_path})
    assert summary(tmp_path)["solvers"][6]["reasons"] == [4, 4, 4]


@pytest.mark.parametrize("refresh", ["always", "auto"])
def test_the_baseline_reuses_its_pc_where_the_program_did(refresh, tmp_path):
    options = {
        "pc_type": "cholesky",
        "ksp_reuse_preconditioner": refresh == "always",
        "ksp_norm_type": "natural",
    }
    run_sequence(
        SYSTEMS,
        {**SOLVER, **options, "ksp_podrecycle_pc_refresh": refresh, "ksp_podrecycle_record": tmp_path},
    )
    solvers = summary(tmp_path)["solvers"]
    assert solvers[0]["iterations"] == run_sequence(SYSTEMS, {"ksp_type": "cg", **options}).iterations
    assert (solvers[0]["iterations"] == [1, 1, 1]) == (refresh == "auto")
    told = summary(tmp_path, "-ksp_reuse_preconditioner")["solvers"]
    assert (
        told[0]["iterations"][1] > 1 and max(solvers[6]["worst_residual"], told[6]["worst_residual"]) < 1e-6
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_peers_products_and_applications_are_counted(ranks, tmp_path):
    systems = [(*system, "last") for system in SYSTEMS]
    run_sequence(systems, {**SOLVER, "pc_type": "gamg", "ksp_podrecycle_record": tmp_path})
    solvers = summary(tmp_path, "-ksp_norm_type", "preconditioned", ranks=ranks)["solvers"]
    steps, guessed, direct = np.array(solvers[0]["iterations"]), [0, 1, 1], solvers[6]
    # The guess costs a product, and M⁻¹b an application; the last application gives the norm.
    assert solvers[0]["matvecs"] == list(steps + guessed) and solvers[0]["pc_applications"] == list(
        steps + guessed + 1
    )
    assert direct["matvecs"] == [0, 0, 0] and direct["pc_applications"] == [1, 1, 1]


def test_only_options_that_no_solver_used_are_reported(beam):
    given = "-pc_type icc -pc_factor_levels 1 -ksp_rtol 1e-4 -ksp_rtoll 1e-5 -options_left".split()
    done = podrecycle("compare", beam, *given)
    assert (
        re.findall(r"Option left: name:(\S+)", done.stdout) == ["-ksp_rtoll"] and "Warning" not in done.stderr
    )


def test_memory_does_not_depend_on_the_order_of_the_rows(beam):
    solvers = summary(beam, "--presets", "auto,auto")["solvers"]
    assert abs(solvers[1]["peak_bytes"] - solvers[2]["peak_bytes"]) < 1e6 and solvers[0]["peak_bytes"] < 3e6


def test_a_direct_solver_that_fails_in_its_set_up_spoils_neither_the_race_nor_the_json(beam):
    scipy.io.mmwrite(beam / "K1.mtx", -SYSTEMS[1][0])  # which CG takes
    direct = summary(beam, "-pc_type", "jacobi", status=None)["solvers"][6]
    assert direct["reasons"][:2] == [4, -11] and direct["failures"] == 1 and direct["speedup"] is None


def saved(folder, systems):
    for step, (matrix, rhs, *_) in enumerate(systems):
        scipy.io.mmwrite(folder / f"K{step}.mtx", matrix, precision=17)
        np.savetxt(folder / f"f{step}.txt", rhs)
    return folder


@pytest.mark.parametrize(
    ("kind", "ranks", "remark", "peers"),
    [
        ("rubber", 2, "indefinite, and have two fields", ["LDLT by MUMPS", "kept fieldsplit"]),
        ("stokes", 1, "indefinite, and have two fields", ["LDLT by MUMPS", "kept fieldsplit"]),
        ("thermal", 1, "not symmetric, and have two fields", ["LU by MUMPS", "kept fieldsplit"]),
        ("skewed", 2, "not symmetric. GMRES", ["LU by MUMPS", "GMRES, tuned GAMG"]),
        ("buckled", 1, "indefinite. GMRES", ["LDLT by MUMPS", "kept factor, LDLT by MUMPS"]),
    ],
)
def test_systems_that_cg_cannot_take_get_a_race_of_their_own(kind, ranks, remark, peers, tmp_path):
    made = {
        "stokes": lambda step: (stokes(8), np.cos(step + np.arange(stokes(8).shape[0]))),
        "skewed": lambda step: (skewed(SYSTEMS[step][0], 0.01), SYSTEMS[step][1]),
        "buckled": lambda step: (buckled(SYSTEMS[step][0], 3 * step), SYSTEMS[step][1]),
    }.get(kind, lambda step: coupled(kind, Grid(16, 8), step))
    done = podrecycle("compare", saved(tmp_path, map(made, range(2))), "--json", ranks=ranks)
    solvers = {each["name"]: each for each in json.loads(done.stdout)["solvers"]}
    for name in (*peers, "PODRecycle, RecycledGAMG"):
        assert not solvers[name]["failures"] and solvers[name]["worst_residual"] < 1.01e-6, name
    assert f"The matrices are {remark}" in done.stderr and not re.search(
        r"(?i)error|warning|race\d+_", done.stderr
    )


def test_no_speed_up_is_given_over_a_solver_that_failed(beam):
    done = podrecycle(
        "compare", beam, "-pc_type", "none", "-ksp_max_it", 50, "-ksp_podrecycle_fallback", "auto", status=1
    )
    assert "CG with -pc_type none failed" in done.stdout and not re.search(r"\dx ", done.stdout)
    assert "raise -ksp_max_it" in done.stderr and "is better here" in done.stdout


def test_a_dropped_solver_shows_no_totals():
    whole = Result("whole", [7] * 2, [8] * 2, [9] * 2, [1.0] * 2, [1e-7] * 2, [2] * 2)
    dropped = Result("part", [7], [8], [9], [3.0], [1e-7], [2], 5e6, was_dropped=True)
    first, second = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table([whole, dropped]).splitlines()[2:]
    )
    assert (
        first[:6] == ["whole", "14", "16", "18", "2.00", "1.00x"]
        and second == ["part (dropped after 1)"] + [""] * 7
    )


def test_a_contender_is_dropped_only_when_it_is_far_behind_and_not_catching_up():
    leader = Result("leader", seconds=[1.0] * 8)
    assert _has_clearly_lost(Result("slow", seconds=[3.0] * 8), leader)
    assert not _has_clearly_lost(Result("learning", seconds=[30.0] + [0.5] * 7), leader)
    assert not _has_clearly_lost(Result("close", seconds=[1.5] * 8), leader)


def test_a_contender_with_its_own_pc_takes_none_of_the_programs_pc_options():
    common = {"pc_type": "bjacobi", "sub_pc_type": "icc", "ksp_rtol": 1e-3}
    assert options_of(CG, common).items() >= common.items()
    assert "sub_pc_type" not in options_of(Contender("other", {"pc_type": "sor"}), common)
