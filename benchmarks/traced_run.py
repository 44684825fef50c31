"""The rows of benchmarks.ranks for one number of ranks: means over the solves after the first."""

from __future__ import annotations

import sys
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_podrecycle import options
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.cli import display
from petsc_podrecycle.sequences.peers import POD_GUESS, TUNED_GAMG

from .bricks import bricks, spreading_damage
from .critical_path import critical_path, traced

SYSTEMS = 5
# All ranks wait for GAMG's coarsest level too, so it is kept small.
SOLVERS = {
    "kept GAMG": {"ksp_type": "cg", **TUNED_GAMG, **POD_GUESS, "pc_gamg_coarse_eq_limit": 500},
    "ours": options(multigrid="recycled", pc_recycledgamg_factor="never"),
}
SOLVERS["kept GAMG"] |= {"pc_gamg_process_eq_limit": 200, "mg_levels_pc_sor_diagonal_shift": 1e-12}


def _configured(petsc_options: dict[str, object], prefix: str) -> PETSc.KSP:
    for name, value in {**petsc_options, "ksp_rtol": 1e-6, "ksp_norm_type": "unpreconditioned"}.items():
        PETSc.Options(prefix)[name] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    return ksp


def _later_solves(ksp: PETSc.KSP, unknowns: int) -> list[list[float]]:
    """On rank 0, the iterations and the critical path of each."""
    comm, figures = MPI.COMM_WORLD, []
    cells = round((comm.size * unknowns / 3) ** (1 / 3)) - 1
    for number, system in enumerate(bricks((cells,) * 3, spreading_damage, count=SYSTEMS)):
        ksp.setOperators(system.matrix)
        ksp.getPC().setReusePreconditioner(number > 0 and ksp.getType() == "cg")
        comm.Barrier()
        traces = comm.gather(traced(partial(ksp.solve, system.rhs, system.solution)))
        if ksp.getConvergedReason() <= 0:
            raise SystemExit(f"{ksp.getType()} failed on {comm.size} ranks")
        if traces and number:
            figures.append([ksp.getIterationNumber(), *critical_path(traces)])
    return figures


def main(sizes: list[int]) -> None:
    for unknowns in sizes:
        times = []
        for number, (name, chosen) in enumerate(SOLVERS.items()):
            with owned(_configured(chosen, f"solver{number}_")) as ksp:
                figures = _later_solves(ksp, unknowns)
            if figures:
                iterations, seconds, chain, collectives, imbalance = np.mean(figures, axis=0)
                times.append(seconds)
                lead = f"{times[0] / seconds:.1f}" * number
                display.say(
                    f"| {MPI.COMM_WORLD.size} × {unknowns:,} | {name} | {iterations:.1f} | {collectives:.0f} "
                    f"| {chain:.0f} | {imbalance:.2f} | {1e3 * seconds:.0f} | {lead} |"
                )


if __name__ == "__main__":
    main([int(each) for each in sys.argv[1:]])
