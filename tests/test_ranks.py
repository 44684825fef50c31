"""The tests that are marked as depending on the ranks, again, under mpiexec.

$PODRECYCLE_MARKED names another marker, or none for all the tests that can run on several ranks.
"""

import os

import pytest
from launching import ROOT, python

SERIAL = (
    "cli",
    "clients",
    "models",
    "policy",
    "sequences",
    "truncation",
    "test_benchmarks.py",
    "test_ranks.py",
)


@pytest.mark.every_core
@pytest.mark.timeout(3700)
@pytest.mark.parametrize("ranks", [2, 3], ids="{}-ranks".format)
def test_solver_suite(ranks):
    chosen = (
        "-m",
        os.environ.get("PODRECYCLE_MARKED", "ranks"),
        *(f"--ignore=tests/{each}" for each in SERIAL),
    )
    done = python("-m", "pytest", "-xq", "--timeout=300", *chosen, ranks=ranks, cwd=ROOT, timeout=3600)
    assert done.stdout.count(" passed") == ranks
