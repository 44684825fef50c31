"""A definite and a coupled sequence over TCP, on two hosts of two ranks each: `make test-hosts`.

The hosts are network namespaces with a cable between them, so it needs root, iproute2 and Open MPI.
"""

import json
import os
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from launching import run

HOSTS = {f"podrecycle{os.getpid()}{letter}": f"10.200.0.{number}" for number, letter in enumerate("ab", 1)}
# Takes the place of ssh. Open MPI tells hosts apart by their names.
AGENT = """#!/bin/sh
host=$1
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
"""


def check_on_each_rank():
    import numpy as np
    from coupled import coupled
    from grids import Grid, clamped, run_sequence
    from problems import WORLD

    from petsc_podrecycle import options
    from petsc_podrecycle.backend import memory
    from petsc_podrecycle.backend.collectives import Collectives

    grid, collectives = Grid(120, 60), Collectives(WORLD)
    chosen = options(multigrid="recycled", fallback=True, pc_recycledgamg_factor="never", ksp_rtol=1e-8)
    solids = (grid.elasticity(1 + grid.spot(0.1 * step, on_cells=True)) for step in range(4))
    fixed = np.repeat(grid.left, 2)
    definite = run_sequence([(clamped(each, fixed), 1.0 * ~fixed) for each in solids], chosen, block=2)
    mixed = run_sequence([coupled("rubber", grid, k, order="by node").for_a_run() for k in range(4)], chosen)
    for each, method in ((definite, "multigrid"), (mixed, "block triangle")):
        assert min(each.reasons) > 0 and max(each.residuals) <= 1e-8 and max(each.errors) < 1e-7, each
        assert {report.method for report in each.reports} == {method}
        assert each.iterations[-1] < each.iterations[0] < 60

    names = WORLD.allgather(os.uname().nodename)
    assert memory.sum_on_node(1.0, collectives) == (2, 2) and len(set(names)) == 2
    # Each host sees all of the free memory, and its two ranks share that.
    free, is_first_host = memory._free_on_node(), names[WORLD.rank] == names[0]
    shares = 0.4, 0.6, 0.8 * (WORLD.rank == 0), 0.6 * is_first_host
    assert [memory.has_room(share * free, 1.0, collectives) for share in shares] == [True, False, True, False]
    if WORLD.rank == 0:
        print(f"iterations: definite {definite.iterations}, coupled {mixed.iterations}")


def main():
    first, second = HOSTS
    with ExitStack() as cleanup:
        for host in HOSTS:
            run("ip", "netns", "add", host)
            cleanup.callback(run, "ip", "netns", "delete", host)
        run("ip", "-n", first, "link", "add", "cable", "type", "veth", "peer", "cable", "netns", second)
        for host, address in HOSTS.items():
            run("ip", "-n", host, "address", "add", f"{address}/24", "dev", "cable")
            for device in ("cable", "lo"):
                run("ip", "-n", host, "link", "set", device, "up")
        agent = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "agent")
        agent.write_text(AGENT)
        agent.chmod(0o755)
        settings = {
            "OMPI_MCA_plm_rsh_agent": str(agent),  # Open MPI 4
            "PRTE_MCA_plm_ssh_agent": str(agent),  # and 5
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,tcp",
            "OMPI_MCA_mpi_yield_when_idle": "1",  # the hosts share their cores
        }
        hosts = ",".join(f"{host}:2" for host in HOSTS)
        program = f"mpiexec -n 4 --host {hosts} --bind-to none {sys.executable} -m mpi4py {__file__} rank"
        print(run(agent, first, program, environment=settings, timeout=300).stdout, end="")
        (cable,) = json.loads(run("ip", "-n", second, "-s", "-j", "link", "show", "cable").stdout)
        received = cable["stats64"]["rx"]["bytes"]
        assert received > 1e6
        print(f"passed, with {received / 1e6:.0f} MB from one host to the other")


if __name__ == "__main__":
    check_on_each_rank() if sys.argv[1:] == ["rank"] else main()
