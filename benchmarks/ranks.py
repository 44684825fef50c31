"""Weak scaling on more ranks than cores: counts, and the time along the critical path.

Start it without mpiexec. It needs mpicc, and an MPI that may oversubscribe.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HEADING = (
    "| ranks × unknowns | solver | iterations | collectives | chain of messages | busiest CPU over the mean "
    "| modelled ms | our lead |\n|---|---|--:|--:|--:|--:|--:|--:|"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", nargs="+", default=["8", "64"])
    parser.add_argument("--unknowns", nargs="+", default=["5000", "20000"], help="on each rank")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tracer, source = os.path.join(folder, "trace.so"), Path(__file__).with_name("mpi_trace.c")
        # conda-forge's mpicc names a compiler that it does not install.
        environment = dict.fromkeys(("OMPI_CC", "MPICH_CC"), os.environ.get("CC", "cc")) | dict(os.environ)
        subprocess.run(
            ["mpicc", "-O2", "-shared", "-fPIC", source, "-o", tracer], check=True, env=environment
        )
        print(HEADING, flush=True)
        for ranks in arguments.ranks:
            program = sys.executable, "-m", "mpi4py", "-m", "benchmarks.traced_run", *arguments.unknowns
            subprocess.run(["mpiexec", "-n", ranks, "env", f"LD_PRELOAD={tracer}", *program], check=True)


if __name__ == "__main__":
    main()
