"""The rows of benchmarks.ranks for one number of ranks: means over the I-beam's solves after the first."""

from __future__ import annotations

import cProfile
import ctypes
import sys
import time

import numpy as np
from mpi4py import MPI

from petsc_podrecycle import options
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.cli import display
from petsc_podrecycle.clients import GAMG
from petsc_podrecycle.models.ibeam import twisted_beam
from petsc_podrecycle.sequences.memory_meter import MemoryMeter

from .shares import ON_RANK_0, configured, seconds_in

SOLVERS = {
    "CG, GAMG": {"ksp_type": "cg", **GAMG},
    "ours": options(multigrid="recycled", pc_recycledgamg_factor="never"),
}


def _calls() -> np.ndarray:
    return np.array(
        [ctypes.c_long.in_dll(ctypes.CDLL(None), name).value for name in ("posted", "collectives")]
    )


def main(size: float, count: int) -> None:
    comm = MPI.COMM_WORLD
    for number, (name, chosen) in enumerate(SOLVERS.items()):
        meter, counts = MemoryMeter(), []
        profile = cProfile.Profile(time.process_time)  # a rank that waits for a core does not age
        with owned(configured(chosen, f"solver{number}_")) as ksp:
            for system in twisted_beam(size, count):
                ksp.setOperators(system.matrix)
                if len(counts) == 1:
                    profile.clear()
                with meter.watching(), profile:
                    before = _calls()
                    ksp.solve(system.rhs, system.solution)
                    counts.append([ksp.getIterationNumber(), *(_calls() - before)])
                if ksp.getConvergedReason() <= 0:
                    raise SystemExit(f"{name} failed on {comm.size} ranks")
        iterations, posted, collectives = np.mean(counts[1:], axis=0)
        messages, peaks = comm.allreduce(posted) / 2 / comm.size, np.array(comm.allgather(meter.peak)) / 1e6
        alone = f"{1e3 * seconds_in(profile, ON_RANK_0) / (count - 1):.0f}" * (name == "ours")
        others = f"{peaks[1:].mean():.0f}" if comm.size > 1 else ""
        display.say(
            f"| {comm.size} | {name} | {iterations:.0f} | {messages:.0f} | {collectives:.0f} "
            f"| {alone} | {peaks[0]:.0f} | {others} |"
        )


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
