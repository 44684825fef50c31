"""Unchanged C programs, switched by options alone, in the environment that the doctor prescribes."""

import functools
import re
import shlex
import sys
from pathlib import Path

import petsc4py
import pytest
from launching import FRACTURE, ROOT, needs_fracture, podrecycle, python, run, savings

from petsc_podrecycle.clients import GAMG

OURS = "-python -ksp_type python -ksp_python_type petsc_podrecycle.PODRecycle"
CG = "-ksp_type cg -ksp_norm_type unpreconditioned"
WITH_GAMG = " ".join(f"-{name} {value}" for name, value in GAMG.items())
PETSC_DIR = Path(petsc4py.__file__).parents[4]
pytestmark = pytest.mark.parametrize("ranks", [1, 2])


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    flags = run("pkg-config", "--cflags", "--libs", PETSC_DIR / "lib/pkgconfig/PETSc.pc").stdout.split()
    exports = "; ".join(re.findall(r"export P\w+=.*", podrecycle("doctor").stdout))

    @functools.cache
    def built(source):
        path = source if isinstance(source, Path) else PETSC_DIR / "share/petsc/examples/src" / source
        run("mpicc", path, "-o", folder / path.stem, *flags, "-lm")
        return folder / path.stem

    def launch(source, options, ranks):
        script = f"{exports}; exec mpiexec -n {ranks} {shlex.quote(str(built(source)))} {options}"
        return run("sh", "-c", script, cwd=folder, environment={"PATH": "/usr/bin:/bin"}).stdout

    assert str(Path(sys.executable).parent) in exports
    return launch


def counts(output):
    return [int(count) for count in re.findall(r"Linear solve converged due to \w+ iterations (\d+)", output)]


def test_own_example_with_a_checkpoint_and_the_logs(program, ranks, tmp_path):
    options = f"{OURS} -ksp_podrecycle_save {tmp_path}/space -ksp_podrecycle_load {tmp_path}/space"
    first = program(
        ROOT / "examples/sequence.c", options + " -ksp_podrecycle_kep 3 -options_left -log_view", ranks
    )
    ((cg, ours),) = savings(first)
    assert ours < cg / 2
    assert re.findall(r"Option left: name:(\S+)", first) == ["-ksp_podrecycle_kep"]
    assert all(f"\n{event} " in first for event in ("PODStage1", "PODStage3", "PODTruncate"))
    assert savings(program(ROOT / "examples/sequence.c", options, ranks))[0][1] < ours / 2


def test_ksp_ex2(program, ranks):
    cg, ours = (program("ksp/ksp/tutorials/ex2.c", f"{kind} -m 30 -n 30", ranks) for kind in (CG, OURS))
    assert "Norm of error" in ours and ours == cg


def test_ksp_ex56(program, ranks):
    options = f"-ne 9 -two_solves -use_mat_nearnullspace -ksp_converged_reason {WITH_GAMG}"
    cg, ours = (program("ksp/ksp/tutorials/ex56.c", f"{kind} {options}", ranks) for kind in (CG, OURS))
    assert counts(ours) == [counts(cg)[0], 0, 0]  # the later systems are multiples of the first
    assert float(re.findall(r"\|b-Ax\|/\|b\|=([^,]+)", ours)[0]) <= 1e-5


@needs_fracture
def test_ksp_ex75_gains_although_it_sets_options_before_each_solve(program, ranks):
    options = f"-load_dir {FRACTURE} -nmat 10 -ksp_rtol 1e-10 -ksp_converged_reason"
    options += " -pc_type bjacobi -sub_pc_type icc"
    cg, ours = (
        counts(program("ksp/ksp/tutorials/ex75.c", f"{kind} {options}", ranks)) for kind in (CG, OURS)
    )
    assert len(ours) == 10 and sum(ours) < sum(cg) / 3


def test_snes_ex5(program, ranks):
    options = "-da_refine 4 -par 6 -mms 0 -pc_type jacobi -ksp_converged_reason -snes_converged_reason"
    cg, ours = (program("snes/tutorials/ex5.c", f"{kind} {options}", ranks) for kind in (CG, OURS))
    assert "Nonlinear solve converged" in ours
    assert len(counts(ours)) == len(counts(cg)) and sum(counts(ours)) < 0.8 * sum(counts(cg))


@pytest.mark.parametrize("norm", ["unpreconditioned", "preconditioned"])
def test_tao_jbearing2_whose_tolerances_are_below_rounding(program, ranks, norm):
    options = f"-mx 50 -my 50 -tao_type bqpip -tao_monitor -ksp_converged_reason -ksp_norm_type {norm}"
    cg, ours = (program("tao/bound/tutorials/jbearing2.c", f"{kind} {options}", ranks) for kind in (CG, OURS))
    assert 0 < sum(counts(ours)) <= sum(counts(cg))
    assert float(re.findall(r"Residual: (\S+)", ours)[-1]) < 1e-6


@pytest.mark.parametrize("kind", [CG, OURS], ids=["cg", "ours"])
@pytest.mark.parametrize(("factor", "path"), [("never", "tuned cycle"), ("always", "kept factor")])
def test_recycled_gamg_by_options_alone(program, ranks, kind, factor, path):
    options = "-python -pc_type python -pc_python_type petsc_podrecycle.RecycledGAMG -ksp_view"
    options += f" -ksp_converged_reason -pc_recycledgamg_factor {factor}"
    output = program(
        "ksp/ksp/tutorials/ex56.c", f"{kind} {options} -ne 9 -two_solves -use_mat_nearnullspace", ranks
    )
    assert path in output and len(counts(output)) == 3 and max(counts(output)) < 25


def test_the_benchmark_of_many_ranks_counts_every_message(ranks):
    flags = "--ranks", ranks, "--unknowns", 2000
    rows = python("-m", "benchmarks.ranks", *flags, cwd=ROOT).stdout.splitlines()[2:]
    assert len(rows) == 2
    for row in rows:
        iterations, collectives, chain, imbalance, milliseconds = map(float, row.split("|")[3:8])
        assert min(collectives, chain) >= 2 * iterations > 0 if ranks > 1 else chain == collectives == 0
        assert 1 <= imbalance <= ranks and milliseconds > 0
