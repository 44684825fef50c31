"""Everything in tests/solver again, under mpiexec."""

import pytest
from launching import ROOT, python


@pytest.mark.parametrize("ranks", [2, 3], ids="{}-ranks".format)
def test_solver_suite(ranks):
    done = python("-m", "pytest", "-xq", "--timeout=120", "tests/solver", ranks=ranks, cwd=ROOT)
    assert done.stdout.count(" passed") == ranks
