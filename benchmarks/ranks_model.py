"""Profile the solver with RecycledGAMG on the I-beam, and model a solve on many ranks. Run it on one."""

from __future__ import annotations

import cProfile
import math
import pstats
import time
from statistics import mean

from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from petsc_podrecycle import options
from petsc_podrecycle.cli.display import markdown_table
from petsc_podrecycle.clients import GAMG
from petsc_podrecycle.models.ibeam import twisted_beam

LATENCY, BANDWIDTH = 2e-6, 5e9  # assumed for each level of a reduction tree: seconds, bytes a second
CG_REDUCTIONS = 3  # of one scalar, in each iteration
COARSEST = [("coarsest.py", "solve"), ("coarsest.py", "factor")]  # on rank 0 too
PARTS = {
    "GAMG's coarsening, once": [("gamg.py", "interpolations"), ("cycle.py", "__init__")],
    "copying and checking each matrix": [("levels.py", "follow"), ("hierarchies.py", "_select")],
    "coarse problems": [("cycle.py", "update")],
    "cycles": [("cycle.py", "apply")],
    "A p": [("operator.py", "apply_in_iteration")],
    "checks with the user's A": [("operator.py", "apply")],
    "A Y": [("operator.py", "apply_block")],
    "Gram matrix": [("block.py", "local_gram")],
    "rotating the basis": [("block.py", "combine")],
    "reduced problems on rank 0": [("update.py", "_blend"), ("whitening.py", "whiten")],
    "projections": [("arrays.py", "inner"), ("cg.py", "project")],
}


def _solver(petsc_options: dict[str, object], prefix: str) -> PETSc.KSP:
    for name, value in {**petsc_options, "ksp_rtol": 1e-6, "ksp_norm_type": "unpreconditioned"}.items():
        PETSc.Options(prefix)[name] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    return ksp


def _seconds_in(profile: cProfile.Profile, functions: list[tuple[str, str]], own: bool = False) -> float:
    return sum(
        timing[2 if own else 3]
        for (path, _, name), timing in pstats.Stats(profile).stats.items()
        if any(path.endswith("/" + file) and name == function for file, function in functions)
    )


def main() -> None:
    cg, auto = _solver({"ksp_type": "cg", **GAMG}, "cg_"), _solver(options(multigrid="recycled"), "auto_")
    profile, times, cg_iterations, reports = cProfile.Profile(), [], [], []
    for for_cg, for_auto in zip(twisted_beam(), twisted_beam()):
        cg.setOperators(for_cg.matrix)
        auto.setOperators(for_auto.matrix)
        start = time.perf_counter()
        with profile:
            auto.solve(for_auto.rhs, for_auto.solution)
        middle = time.perf_counter()
        cg.solve(for_cg.rhs, for_cg.solution)
        times.append((time.perf_counter() - middle, middle - start))
        cg_iterations.append(cg.getIterationNumber())
        reports.append(auto.getPythonContext().last_solve)

    cg_time, auto_time = map(mean, zip(*times))
    parts = {name: _seconds_in(profile, functions) / len(times) for name, functions in PARTS.items()}
    parts["projections"] += _seconds_in(profile, [("cg.py", "step")], own=True) / len(times)
    parts["the rest: vector work and Python"] = auto_time - sum(parts.values())
    rows = [[name, f"{1e3 * seconds:.0f}", f"{seconds / auto_time:.0%}"] for name, seconds in parts.items()]
    print(markdown_table([["part", "ms a solve", "share"], *rows]))

    reductions = CG_REDUCTIONS * mean(cg_iterations)
    traffic = [
        (reductions, 8 * reductions),
        (mean(r.collectives for r in reports), mean(r.collective_bytes for r in reports)),
    ]
    print(
        "\nCollectives and bytes a solve: CG {:.0f}, {:.0f}; auto {:.0f}, {:.0f}\n".format(
            *traffic[0], *traffic[1]
        )
    )
    serial = parts["reduced problems on rank 0"] + _seconds_in(profile, COARSEST) / len(times)
    rows = [["ranks", "unknowns a rank", "CG (ms)", "auto (ms)", "speed-up"]]
    for ranks in (1000, 10000):
        for share in (1, 0.05):
            tree = [2 * math.log2(ranks) * (count * LATENCY + size / BANDWIDTH) for count, size in traffic]
            costs = share * cg_time + tree[0], share * (auto_time - serial) + serial + tree[1]
            rows.append(
                [
                    str(ranks),
                    f"{40000 * share:.0f}",
                    *(f"{1e3 * c:.0f}" for c in costs),
                    f"{costs[0] / costs[1]:.1f}x",
                ]
            )
    print(markdown_table(rows))


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        main()
