"""The room for a factor, as the operating system counts it."""

import re
import resource
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from changing import membrane
from grids import sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver, printed

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.backend import memory
from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.direct.packages import Form, package_for

pytestmark = pytest.mark.ranks
MB = 10**6
NODE = {"/proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable: 1000000 kB"}
VERSION_2 = {
    "/proc/self/cgroup": "0::/job/step",
    "/proc/self/mountinfo": "30 24 0:26 / /groups rw - cgroup2 cgroup2 rw",
    "/groups/job/memory.max": 500 * MB,
    "/groups/job/memory.current": 450 * MB,
    "/groups/job/memory.stat": f"anon 1\ninactive_file {40 * MB}\nactive_file {10 * MB}",
    "/groups/job/step/memory.max": "max",
}
SLURM = VERSION_2 | {"/groups/job/memory.max": 9000 * MB, "/groups/job/memory.high": 500 * MB}
VERSION_1 = {  # in a container, which sees its own group at the mount point
    "/proc/self/cgroup": "5:cpu:/other\n4:memory:/box/job\n0::/",
    "/proc/self/mountinfo": "31 24 0:27 /box /groups/memory rw - cgroup cgroup rw,memory",
    "/groups/memory/memory.limit_in_bytes": 500 * MB,
    "/groups/memory/memory.usage_in_bytes": 450 * MB,
    "/groups/memory/memory.stat": f"inactive_file 7\ntotal_inactive_file {50 * MB}",
    "/groups/memory/job/memory.limit_in_bytes": 2**63 - 4096,
}


@pytest.fixture
def system_files(monkeypatch):
    return lambda files: monkeypatch.setattr(memory, "_text", lambda path: str(files.get(str(path), "")))


def own_bytes(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


@pytest.mark.parametrize("groups", [VERSION_1, VERSION_2, SLURM], ids=["version 1", "version 2", "high"])
def test_the_limit_of_a_group_above_the_process_holds_and_cached_files_are_free(groups, system_files):
    system_files(NODE | groups)
    fits = [memory.has_room(size * MB / WORLD.size, 1.0, Collectives(WORLD)) for size in (99, 101)]
    assert fits == [True, False] and memory.node_memory() == 500 * MB


def test_solvers_of_their_own_share_the_node(system_files):
    system_files(NODE)
    alone = Collectives(PETSc.COMM_SELF.tompi4py())
    assert [memory.has_room(size * MB / WORLD.size, 1.0, alone) for size in (1000, 1050)] == [True, False]


@pytest.mark.parametrize(("node", "tasks"), [("0", 8), ("2", 3), ("3", 1), (None, 8)])
def test_slurm_may_give_the_nodes_uneven_numbers_of_tasks(node, tasks, system_files, monkeypatch):
    system_files(NODE)
    for name in (*memory.RANKS_ON_NODE, "SLURM_NODEID"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "8,3(x2),1")
    if node:
        monkeypatch.setenv("SLURM_NODEID", node)
    alone = Collectives(PETSc.COMM_SELF.tompi4py())
    assert [memory.has_room(size * MB / tasks, 1.0, alone) for size in (1000, 1050)] == [True, False]


def test_a_file_of_the_system_may_hold_any_bytes(tmp_path):
    (tmp_path / "mountinfo").write_bytes(b"/home/ren\xe9e /home/ren\xc3\xa9e\nMemAvailable: 7")
    assert memory._number(memory._text(tmp_path / "mountinfo"), "MemAvailable") == 7


@pytest.mark.skipif(IS_COMPLEX or not package_for(Form.CHOLESKY, WORLD.size), reason="needs a factor")
def test_a_job_that_is_full_runs_multigrid_and_says_why(system_files, capfd):
    system_files(NODE | VERSION_2 | {"/groups/job/memory.max": 410 * MB})
    solver, entries = Solver(pc=RecycledGAMG(factor="always", factor_memory=100)), membrane(150)
    assert solver.converges(entries, np.ones(entries.shape[0]), sparse_mat(entries)) > 1
    solver.ksp.view()
    assert re.search(r"no factor: it would take \d+ MB, more than 50% of the free memory", printed(capfd))


def test_ulimit_on_one_rank_decides_for_all():
    limits, collectives = resource.getrlimit(resource.RLIMIT_AS), Collectives(WORLD)
    try:
        if WORLD.rank == WORLD.size - 1:
            resource.setrlimit(resource.RLIMIT_AS, (own_bytes("VmSize") + 200 * MB, limits[1]))
        assert [memory.has_room(size * MB, 1.0, collectives) for size in (100, 300)] == [True, False]
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.skipif(IS_COMPLEX, reason="GAMG's own cycle takes the matrix as it is")
@pytest.mark.parametrize("factor", ["auto", "never"])
def test_a_node_that_is_tied_to_all_others_takes_no_quadratic_memory(factor):
    sheet = membrane(110)
    ties = sp.hstack([sp.eye(sheet.shape[0]), -np.ones((sheet.shape[0], 1))])
    entries = (sp.block_diag([sheet, [[0.0]]]) + 1e-4 * ties.T @ ties).tocsr()
    matrix, solver = sparse_mat(entries), Solver(pc=RecycledGAMG(factor=factor))
    Path("/proc/self/clear_refs").write_text("5")  # the peak begins afresh
    before = own_bytes("VmRSS")
    assert solver.converges(entries, np.ones(entries.shape[0]), matrix) < 40
    assert own_bytes("VmHWM") - before < 100 * MB
