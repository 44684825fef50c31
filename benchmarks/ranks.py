"""Weak scaling by counts, which hold on more ranks than cores: iterations, collectives, messages and bytes.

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
    "| ranks | unknowns | solver | iterations | collectives | messages a rank | kB a rank | MB on rank 0 "
    "| MB on the others |\n|--:|--:|---|--:|--:|--:|--:|--:|--:|"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", nargs="+", default=["1", "8", "64"])
    parser.add_argument("--size", default="1")
    parser.add_argument("--systems", default="4")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        counter, source = os.path.join(folder, "counts.so"), Path(__file__).with_name("mpi_counts.c")
        # conda-forge's mpicc names a compiler that it does not install.
        environment = dict.fromkeys(("OMPI_CC", "MPICH_CC"), os.environ.get("CC", "cc")) | dict(os.environ)
        subprocess.run(["mpicc", "-shared", "-fPIC", source, "-o", counter], check=True, env=environment)
        print(HEADING, flush=True)
        for ranks in arguments.ranks:
            program = sys.executable, "-m", "benchmarks.counted_run", arguments.size, arguments.systems
            subprocess.run(["mpiexec", "-n", ranks, "env", f"LD_PRELOAD={counter}", *program], check=True)


if __name__ == "__main__":
    main()
