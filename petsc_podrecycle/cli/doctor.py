"""podrecycle doctor"""

from __future__ import annotations

import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..clients import options
from . import launched_rank

TIME_LIMIT = 60
LAUNCHER_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
SYMPTOMS = {
    r"numpy\.dtype size changed|_ARRAY_API|multiarray failed|compiled using NumPy": (
        "petsc4py was built for another NumPy: reinstall the NumPy that your PETSc stack came with"
    ),
    r"No module named '(petsc4py|mpi4py|numpy)": "a part of the stack is missing: see docs/install.md",
    r"libmpi|undefined symbol: o?mpi|Invalid communicator|MPI library": (
        "mpi4py and PETSc may use different MPIs: pip install --force-reinstall --no-binary mpi4py mpi4py"
    ),
}


def _environment() -> dict[str, str]:
    # Without the variables of an enclosing mpirun, which a child would take for its own.
    inherited = r"OMPI_|PMI_|PMIX_|PRTE_|HYDRA_|ORTE_" if launched_rank() is not None else r"$"
    return {**{k: v for k, v in os.environ.items() if not re.match(inherited, k)}, **LAUNCHER_PERMISSIONS}


def _probe(launcher: list[str]) -> dict[str, Any] | str:
    """The facts, or what went wrong."""
    command = [*launcher, sys.executable, "-m", "petsc_podrecycle.cli.probe"]
    try:
        child = subprocess.run(
            command,
            env=_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=TIME_LIMIT,
        )
    except subprocess.TimeoutExpired:
        return f"no answer within {TIME_LIMIT} s"
    if child.returncode == 0 and (found := re.search(r"^FACTS (.*)", child.stdout, re.MULTILINE)):
        return dict(json.loads(found[1]))
    output = (child.stdout + child.stderr).strip()
    advice = [text for pattern, text in SYMPTOMS.items() if re.search(pattern, output)]
    return "; ".join([output.splitlines()[-1] if output else f"exit status {child.returncode}", *advice[:1]])


def _linked_mpi(package: str, extension: str) -> set[str]:
    spec = importlib.util.find_spec(package)
    files = list(Path(spec.origin).parent.glob(extension)) if spec and spec.origin else []
    if len(files) != 1 or not shutil.which("ldd"):  # wheels of mpi4py 4 hold a build for each MPI
        return set()
    listing = subprocess.run(["ldd", str(files[0])], capture_output=True, text=True).stdout
    if "not found" in listing:  # it relies on the interpreter's search path, as in conda, which ldd lacks
        return set()
    return {os.path.realpath(path) for path in re.findall(r"libmpi(?:ch)?\.so\S* => (/\S+)", listing)}


def _launchers() -> list[str]:
    """The mpiexec that the shell finds now, and the one it finds once this environment is activated."""
    found = [shutil.which("mpiexec"), shutil.which("mpiexec", path=os.path.dirname(sys.executable))]
    return list({os.path.realpath(launcher): launcher for launcher in found if launcher}.values())


def _check_two_ranks(launcher: str, problems: list[str]) -> None:
    facts = _probe([launcher, "-n", "2"])
    if isinstance(facts, str):
        problems.append(f"the two-rank solve under {launcher} failed: {facts}")
    elif facts["ranks"] != [2, 2]:
        problems.append(
            f"{launcher} started two separate programs: it belongs to another MPI than mpi4py and PETSc"
        )
    elif not facts["residual"] <= 1e-5:
        problems.append(f"the two-rank solve under {launcher} left a residual of {facts['residual']:.1e}")
    else:
        first, again = facts["iterations"]
        print(f"Two-rank solve  ok under {launcher}: {first} iterations, then {again} for the same system")
        if (threads := max(facts["blas"].values(), default=1)) > 1:
            print(
                f"WARNING: BLAS runs {threads} threads on each rank under mpirun; "
                "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"
            )


def _print_c_instructions(paths: list[str]) -> None:
    search_path = os.pathsep.join(dict.fromkeys([sysconfig.get_path("purelib"), *paths]))
    print("\nFor a C or Fortran program:")
    print(f'  export PATH={shlex.quote(os.path.dirname(sys.executable))}:"$PATH"')
    print(f"  export PYTHONPATH={shlex.quote(search_path)}")
    words = (f"-{name} {value}" for name, value in options(multigrid="recycled").items())
    print("  mpiexec -n 2 ./app -python " + " ".join(words))


def run(_: Namespace) -> int:
    if launched_rank():
        return 0
    print(f"Python          {sys.version.split()[0]} ({sys.executable})")
    problems: list[str] = []
    ours, theirs = _linked_mpi("mpi4py", "MPI*.so"), _linked_mpi("petsc4py", "lib/**/PETSc*.so")
    if ours and theirs and not ours & theirs:
        problems.append(
            f"mpi4py is built on {min(ours)} but PETSc on {min(theirs)}: rebuild mpi4py with PETSc's mpicc"
        )
    facts = _probe([])
    if isinstance(facts, str):
        problems.append(f"the one-rank solve failed: {facts}")
    else:
        print(f"PETSc           {facts['petsc']}, scalar type {facts['scalar']}, index type {facts['index']}")
        print(f"SLEPc           {facts['slepc'] or 'absent; LAPACK is used instead'}")
        print(f"NumPy           {facts['numpy']}\nMPI             {facts['mpi']}")
        print(
            "BLAS threads    "
            + (", ".join(f"{count} in {name}" for name, count in facts["blas"].items()) or "1")
        )
        print(f"RecycledGAMG    {facts['multigrid']}")
        if not (launchers := _launchers()):
            problems.append("no mpiexec on the PATH")
        for launcher in launchers:
            _check_two_ranks(launcher, problems)
        _print_c_instructions(facts["paths"])
    for problem in problems:
        print(f"PROBLEM: {problem}")
    return int(bool(problems))
