"""Run programs as a user would: in a new process, under mpiexec, with a time limit."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from petsc_podrecycle.cli.doctor import LAUNCHER_PERMISSIONS

ROOT = Path(__file__).parent.parent
FRACTURE = Path(os.environ.get("PODRECYCLE_FRACTURE") or ROOT / "build/fracture")
needs_fracture = pytest.mark.skipif(not FRACTURE.is_dir(), reason=f"no fracture data in {FRACTURE}")
ENVIRONMENT = {
    **os.environ,
    **LAUNCHER_PERMISSIONS,
    "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
}


def run(*command, ranks=1, status=0, cwd=None, environment=None, timeout=500):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        ["timeout", "-k", "5", str(timeout), *launcher, *map(str, command)],
        env={**ENVIRONMENT, **(environment or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert status is None or done.returncode == status, done.stdout[-6000:] + done.stderr[-4000:]
    return done


def python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def podrecycle(*arguments, **options):
    return python("-m", "petsc_podrecycle", *arguments, **options)


def savings(output):
    """CG's iterations and ours, from each line in which an example compares them."""
    return [(int(cg), int(ours)) for cg, ours in re.findall(r"CG (\d+) iterations, PODRecycle (\d+)", output)]
