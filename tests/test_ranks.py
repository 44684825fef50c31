"""The tests of the layers that run on many ranks, again, under mpiexec."""

import pytest
from launching import ROOT, python

PARALLEL = [f"tests/{layer}" for layer in ("surface", "recycling", "solver", "storage", "multigrid")]


@pytest.mark.every_core
@pytest.mark.timeout(1900)
@pytest.mark.parametrize("ranks", [2, 3], ids="{}-ranks".format)
def test_solver_suite(ranks):
    done = python("-m", "pytest", "-xq", "--timeout=300", *PARALLEL, ranks=ranks, cwd=ROOT, timeout=1800)
    assert done.stdout.count(" passed") == ranks
