"""The tests of the layers that run on many ranks, again, under mpiexec."""

import pytest
from launching import ROOT, python

PARALLEL = [f"tests/{layer}" for layer in ("surface", "recycling", "solver", "storage", "multigrid")]
SOAK = "tests/surface/test_lifetime.py::test_5000_solves_hold_memory_flat"


@pytest.mark.every_core
@pytest.mark.parametrize("ranks", [2, 3], ids="{}-ranks".format)
def test_solver_suite(ranks):
    left_out = ["--deselect", SOAK] if ranks == 3 else []  # slow with more ranks than cores
    done = python("-m", "pytest", "-xq", "--timeout=120", *left_out, *PARALLEL, ranks=ranks, cwd=ROOT)
    assert done.stdout.count(" passed") == ranks
