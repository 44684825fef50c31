"""Where the time goes in the solver with its multigrid, on the I-beam. Run it on one rank."""

from __future__ import annotations

import cProfile
import pstats
import time
from statistics import mean

from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from petsc_podrecycle import options
from petsc_podrecycle.cli.display import markdown_table
from petsc_podrecycle.models.ibeam import twisted_beam

REDUCED = [("update.py", "_blend"), ("whitening.py", "whiten")]
PARTS = {
    "coarsening, once": [("multigrid.py", "_build_cycle")],
    "copying and checking each matrix": [
        ("selector.py", "_problem"),
        ("multigrid.py", "update_finest"),
        ("pool.py", "_select"),
    ],
    "coarse problems": [("cycle.py", "update")],
    "cycles": [("cycle.py", "apply")],
    "A p": [("operator.py", "apply_in_iteration")],
    "checks with the user's A": [("operator.py", "apply")],
    "A Y": [("operator.py", "apply_block")],
    "Gram matrix": [("block.py", "local_gram")],
    "rotating the basis": [("block.py", "combine")],
    "reduced problems on rank 0": REDUCED,
    "projections": [("arrays.py", "inner"), ("cg.py", "project")],
}


def configured(petsc_options: dict[str, object], prefix: str) -> PETSc.KSP:
    for name, value in {**petsc_options, "ksp_rtol": 1e-6, "ksp_norm_type": "unpreconditioned"}.items():
        PETSc.Options(prefix)[name] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    return ksp


def seconds_in(profile: cProfile.Profile, functions: list[tuple[str, str]], own: bool = False) -> float:
    return sum(
        timing[2 if own else 3]
        for (path, _, name), timing in pstats.Stats(profile).stats.items()
        if any(path.endswith("/" + file) and name == function for file, function in functions)
    )


def main() -> None:
    ksp = configured(options(multigrid="recycled", pc_recycledgamg_factor="never"), "shares_")
    profile, times = cProfile.Profile(), []
    for system in twisted_beam():
        ksp.setOperators(system.matrix)
        start = time.perf_counter()
        with profile:
            ksp.solve(system.rhs, system.solution)
        times.append(time.perf_counter() - start)

    parts = {name: seconds_in(profile, functions) / len(times) for name, functions in PARTS.items()}
    parts["projections"] += seconds_in(profile, [("cg.py", "step")], own=True) / len(times)
    parts["the rest: vector work and Python"] = mean(times) - sum(parts.values())
    rows = [[name, f"{1e3 * seconds:.0f}", f"{seconds / mean(times):.0%}"] for name, seconds in parts.items()]
    print(markdown_table([["part", "ms a solve", "share"], *rows]))


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        main()
