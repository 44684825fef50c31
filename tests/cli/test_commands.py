"""The command and whole programs, each in a process of its own."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse
from launching import ENVIRONMENT, FRACTURE, ROOT, needs_fracture, podrecycle, python, run
from problems import sequence

from petsc_podrecycle.settings import MULTIGRID_OPTIONS, OPTIONS, shown

QUICKSTART = ROOT / "examples/quickstart.py"


@pytest.fixture
def systems(tmp_path):
    for number, (dense, rhs) in enumerate(sequence(3)):
        scipy.sparse.save_npz(tmp_path / f"K{number}.npz", scipy.sparse.csr_matrix(dense))
        np.save(tmp_path / f"f{number}.npy", rhs)
    return tmp_path


@pytest.mark.parametrize("ranks", [1, 2])
def test_demo(ranks, tmp_path):
    output = podrecycle("demo", "--size", 0.25, "--systems", 12, ranks=ranks, cwd=tmp_path).stdout
    cg, ours = re.findall(r"^\| (?:CG|PODRecycle).*?\| +(\d+) .* (\S+) \|$", output, re.MULTILINE)
    assert int(ours[0]) < int(cg[0]) / 2 and float(ours[1]) <= 1e-6
    assert (tmp_path / "podrecycle-demo.png").read_bytes().startswith(b"\x89PNG")


@needs_fracture
def test_compare_on_the_fracture_data(tmp_path):
    options = "-pc_type icc --presets pod,auto -ksp_rtol 1e-10 --json --plot".split()
    summary = json.loads(podrecycle("compare", FRACTURE, *options, tmp_path / "plot.png").stdout)
    assert [solver["name"] for solver in summary["solvers"]] == ["CG", "pod", "auto"]
    assert summary["solvers"][0]["total_iterations"] == pytest.approx(923, abs=3)
    assert summary["solvers"][2]["worst_residual"] <= 1e-10 and (tmp_path / "plot.png").exists()


@pytest.mark.every_core
def test_record_then_compare_on_other_ranks(tmp_path):
    live = python(QUICKSTART, "-ksp_podrecycle_record", tmp_path, ranks=2).stdout
    done = podrecycle("compare", tmp_path, "--json", tmp_path / "out.json", ranks=3)
    replayed = json.loads((tmp_path / "out.json").read_text())["solvers"][1]["iterations"]
    assert replayed == pytest.approx([int(count) for count in re.findall(r"(\d+) iterations", live)], abs=2)
    assert "system  10 of 10" in done.stderr


def test_compare_recommends_cg_where_iterations_cost_next_to_nothing(systems):
    assert podrecycle("compare", systems, "-pc_type", "jacobi", "--presets", "auto").stdout.endswith(
        "CG is better here.\n"
    )


def test_compare_recommends_recycling_where_one_solve_answers_all(tmp_path):
    chain = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (3000, 3000), format="csr")
    scipy.sparse.save_npz(tmp_path / "A.npz", chain)
    np.save(tmp_path / "b.npy", np.ones((3000, 300)))  # CG makes 300 times our iterations
    verdict = podrecycle("compare", tmp_path, "-pc_type", "jacobi", "--presets", "auto").stdout.splitlines()[
        -2:
    ]
    assert verdict[0].startswith("PODRecycle is better here")
    assert re.search(r"-ksp_python_type petsc_podrecycle.PODRecycle .*-pc_type jacobi$", verdict[1])


def test_compare_exits_1_if_a_solve_fails(systems):
    assert "3 failed" in podrecycle("compare", systems, "-ksp_max_it", 1, status=1).stdout


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_bad_file_is_one_line_and_no_hang(ranks, systems):
    np.save(systems / "f2.npy", np.append(np.ones(143), np.nan))  # in the last rank's rows only
    errors = podrecycle("compare", systems, ranks=ranks, status=2, timeout=60).stderr
    assert errors.count("podrecycle: error:") == 1 and "f2.npy: holds NaN" in errors
    assert "Traceback" not in errors and "system " not in errors


def test_doctor():
    output = podrecycle("doctor").stdout
    assert all(
        word in output
        for word in ("scalar type", "SLEPc", "MPI", "Two-rank solve  ok", "./app -python", "tuned cycle")
    )
    assert "WARNING" not in output and output.count("Two-rank solve") == 1


@pytest.fixture
def bare_python(tmp_path):
    """An environment of the test's own: the one it runs in may or may not hold an mpiexec."""
    python("-m", "venv", "--without-pip", tmp_path / "bare")
    return tmp_path / "bare/bin/python"


@pytest.mark.parametrize("foreign_is_on_path", [True, False])
def test_doctor_spots_a_launcher_of_another_mpi(foreign_is_on_path, bare_python, tmp_path):
    on_path, beside_python = tmp_path / "mpiexec", bare_python.with_name("mpiexec")
    foreign, matching = (on_path, beside_python) if foreign_is_on_path else (beside_python, on_path)
    foreign.write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')  # starts two singletons
    matching.write_text(f'#!/bin/sh\nexec {shutil.which("mpiexec", path=ENVIRONMENT["PATH"])} "$@"\n')
    for launcher in (foreign, matching):
        launcher.chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}", "PYTHONPATH": os.pathsep.join(sys.path)}
    output = run(bare_python, "-m", "petsc_podrecycle", "doctor", cwd=ROOT, environment=environment, status=1)
    assert f"PROBLEM: {foreign} started two separate programs" in output.stdout
    assert f"Two-rank solve  ok under {matching}" in output.stdout


def test_doctor_spots_a_missing_stack(bare_python):
    output = run(
        bare_python, "-m", "petsc_podrecycle", "doctor", cwd=ROOT, environment={"PYTHONPATH": ""}, status=1
    )
    assert "a part of the stack is missing" in output.stdout


def test_import_leaves_petsc_uninitialised():
    script = "import sys; from petsc_podrecycle import *; PODRecycle(keep=3); options(); print(sys.modules)"
    assert "petsc4py" not in python("-c", script).stdout


@pytest.mark.every_core
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_program_that_never_destroys_its_ksp_saves_and_exits_cleanly(ranks, tmp_path):
    options = ("-ksp_podrecycle_save", tmp_path / "space", "-ksp_podrecycle_load", tmp_path / "space")
    first, second = (int(python(QUICKSTART, *options, ranks=count).stdout.split()[2]) for count in (ranks, 3))
    assert second < first / 10


WRITER = """
import resource, signal, sys
from petsc4py import PETSc
from problems import Solver, sequence
solver = Solver(load=sys.argv[1], save=sys.argv[1])
solver.counts(sequence(1, side=30))
print(solver.iterations, flush=True)
if sys.argv[2] == "full":  # writes past this size fail, as on a full disk
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))
while sys.argv[2] != "once":
    solver.context.save(sys.argv[1])
"""


def test_a_kill_or_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    path, partial = tmp_path / "space", tmp_path / "space.partial"
    python("-c", WRITER, path, "once", cwd=ROOT / "tests")
    whole, interrupted = path.read_bytes(), 0
    for delay in (0.02, 0.05, 0.11, 0.17, 0.23):
        with subprocess.Popen(
            [sys.executable, "-c", WRITER, path, "forever"],
            cwd=ROOT / "tests",
            env=ENVIRONMENT,
            stdout=subprocess.PIPE,
        ) as writer:
            iterations = writer.stdout.readline()
            time.sleep(delay)
            writer.kill()
        assert writer.returncode == -signal.SIGKILL and int(iterations) <= 1  # so the file had loaded
        interrupted += partial.exists()
    assert interrupted and len(whole) > 10**5
    before = path.read_bytes()
    errors = python("-c", WRITER, path, "full", cwd=ROOT / "tests", status=1).stderr
    assert "cannot save the recycled space" in errors and path.read_bytes() == before


@pytest.mark.parametrize(("page", "options"), [("options", OPTIONS), ("multigrid", MULTIGRID_OPTIONS)])
def test_the_reference_lists_the_options_as_the_code_declares_them(page, options):
    rows = re.findall(
        r"^\| `(\w+)` \| (.*) \| (.*) \| (.*) \|$", (ROOT / f"docs/{page}.md").read_text(), re.MULTILINE
    )
    assert rows == [
        (name, option.metadata["kind"].allowed, shown(option.default), option.metadata["meaning"])
        for name, option in options.items()
    ]
