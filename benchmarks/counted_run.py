"""The rows of benchmarks.ranks for one number of ranks: means over the solves after the first."""

from __future__ import annotations

import ctypes
import sys

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_podrecycle import options
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.cli import display
from petsc_podrecycle.sequences.memory_meter import MemoryMeter
from petsc_podrecycle.sequences.peers import TUNED_GAMG

from .bricks import bricks, spreading_damage

EDGE = 14  # cells of a cube on one rank
SOLVERS = {
    "CG, GAMG": {"ksp_type": "cg", **TUNED_GAMG},
    "ours": options(multigrid="recycled", pc_recycledgamg_factor="never"),
}


def _configured(petsc_options: dict[str, object], prefix: str) -> PETSc.KSP:
    for name, value in {**petsc_options, "ksp_rtol": 1e-6, "ksp_norm_type": "unpreconditioned"}.items():
        PETSc.Options(prefix)[name] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    return ksp


def _calls() -> np.ndarray:
    return np.array(
        [ctypes.c_long.in_dll(ctypes.CDLL(None), name).value for name in ("collectives", "posted", "sent")]
    )


def main(size: float, count: int) -> None:
    comm = MPI.COMM_WORLD
    for number, (name, chosen) in enumerate(SOLVERS.items()):
        meter, counts = MemoryMeter(), []
        with owned(_configured(chosen, f"solver{number}_")) as ksp:
            for system in bricks((EDGE,) * 3, spreading_damage, size * comm.size ** (1 / 3), count):
                ksp.setOperators(system.matrix)
                unknowns = system.rhs.getSize()
                with meter.watching():
                    before = _calls()
                    ksp.solve(system.rhs, system.solution)
                    counts.append([ksp.getIterationNumber(), *(_calls() - before)])
                if ksp.getConvergedReason() <= 0:
                    raise SystemExit(f"{name} failed on {comm.size} ranks")
        iterations, collectives, posted, sent = comm.allreduce(np.mean(counts[1:], axis=0)) / comm.size
        peaks = np.array(comm.allgather(meter.peak)) / 1e6
        others = f"{peaks[1:].mean():.0f}" if comm.size > 1 else ""
        display.say(
            f"| {comm.size} | {unknowns:,} | {name} | {iterations:.0f} | {collectives:.0f} "
            f"| {posted / 2:.0f} | {sent / 1e3:.0f} | {peaks[0]:.0f} | {others} |"
        )


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
