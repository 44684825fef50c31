import os
import time

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import launching  # noqa: E402, F401  (notes the environment before MPI adds to it)

# UCX, under MPI, keeps a record of each munmap, which the tests of memory would take for our leak.
os.environ.setdefault("UCX_MEM_EVENTS", "no")

import pytest  # noqa: E402
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402


def pytest_runtest_logreport(report):
    """A rank that fails alone would leave the others waiting in a collective."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\n{report.nodeid} failed on rank {MPI.COMM_WORLD.rank}\n{report.longreprtext}", flush=True)
        time.sleep(1)  # lets the launcher pass the output on
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(autouse=True)
def clean_options():
    yield
    database = PETSc.Options()
    for name in database.getAll():
        database.delValue(name)
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


@pytest.fixture
def folder(tmp_path_factory):
    """A new folder, the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("shared") if MPI.COMM_WORLD.rank == 0 else None)
