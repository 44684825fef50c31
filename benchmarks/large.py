"""Our defaults at a million unknowns, against kept GAMG and BoomerAMG with a guess, or a kept fieldsplit."""

from __future__ import annotations

import argparse

from petsc4py import PETSc

from petsc_podrecycle.cli import display
from petsc_podrecycle.sequences.peers import BOTH, tuned_cg, with_options
from petsc_podrecycle.sequences.race import race

from .bricks import BRICKS
from .kept_peers import kept_peers
from .taylor_hood import kept_fieldsplit, taylor_hood

LARGE = {**BRICKS, "taylor_hood": taylor_hood}
GAMG = {"pc_gamg_coarse_eq_limit": 2000}
if PETSc.Sys.getVersion() < (3, 25):  # in 3.18 a coarse level gets empty rows, on which SOR fails
    GAMG["mg_levels_pc_sor_diagonal_shift"] = 1e-12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", nargs="+", choices=LARGE, default=list(LARGE))
    parser.add_argument("--size", type=float, default=1.0)
    arguments = parser.parse_args()
    rows = [["sequence", "solver", "seconds", "first solve", "iterations", "peak MB", "our lead"]]
    for name in arguments.sequences:
        peers = kept_peers(tuned_cg(packages=(), **GAMG), is_solid=name != "heat")
        ours = BOTH
        if name == "taylor_hood":
            ours, peers = (
                with_options(BOTH, BOTH.name, ksp_podrecycle_fallback="auto"),
                [kept_fieldsplit(GAMG)],
            )
        results = race(LARGE[name](arguments.size), [ours, *peers], {"ksp_max_it": 1000})
        for each in results:
            lead = "failed" if each.failures else f"{each.time / results[0].time:.1f}"
            figures = f"{each.time:.1f}", f"{each.seconds[0]:.1f}", str(sum(each.iterations))
            rows.append([name, each.name, *figures, f"{each.peak_bytes / 1e6:.0f}", lead])
            display.say(" ".join(rows[-1]))
    display.say(f"\n{display.markdown_table(rows)}")


if __name__ == "__main__":
    main()
