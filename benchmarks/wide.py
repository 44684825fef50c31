"""Our defaults against the fastest peer, on every kind of sequence.

All get the systems that the first peer still in the race leads to. A peer that has clearly lost is dropped.
"""

from __future__ import annotations

import argparse
import math
import statistics
from dataclasses import replace

from petsc4py import PETSc

from petsc_podrecycle.cli import display
from petsc_podrecycle.direct.packages import Form, package_for
from petsc_podrecycle.sequences.contender import CG, Contender
from petsc_podrecycle.sequences.peers import (
    BOTH,
    direct,
    kept_factor,
    kept_multigrids,
    tuned_cg,
    with_options,
)
from petsc_podrecycle.sequences.race import race

from .peers import INDEFINITE, MODELS, ON_REQUEST, TUNING


def peers(sequence: str) -> list[Contender]:
    is_definite = sequence not in INDEFINITE
    package = package_for(Form.CHOLESKY if is_definite else Form.LU, PETSc.COMM_WORLD.size) or "petsc"
    multigrid = tuned_cg(**TUNING.get(sequence, {}))
    if not is_definite:  # nor is the coarse problem, so CHOLMOD cannot take it
        multigrid = with_options(
            tuned_cg(("mumps",)), "GMRES, tuned GAMG", ksp_type="gmres", ksp_gmres_restart=100
        )
    field = [direct(package, is_definite), kept_factor(package, is_definite), multigrid]
    field += [*kept_multigrids(multigrid), replace(CG, name="CG, GAMG")] * is_definite  # tuning may hurt
    return [replace(each, may_be_dropped=True) for each in field]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name in MODELS if name not in ON_REQUEST]
    parser.add_argument("--sequences", nargs="+", choices=MODELS, default=usual)
    parser.add_argument("--size", type=float, default=1.0)
    arguments = parser.parse_args()
    ours = with_options(BOTH, BOTH.name, ksp_podrecycle_fallback="auto")
    rows, leads = (
        [
            [
                "sequence",
                "ours (s)",
                "iterations",
                "fastest peer",
                "its time (s)",
                "lead",
                "MB, ours",
                "its MB",
                "worst residual",
            ]
        ],
        [],
    )
    for name in arguments.sequences:
        *others, result = race(
            MODELS[name](arguments.size), [*peers(name), ours], {"ksp_max_it": 500}, keeps_a_peer=True
        )
        complete = [each for each in others if not each.failures and len(each.seconds) == len(result.seconds)]
        best = min(complete, key=lambda each: each.time)
        leads.append(math.nan if result.failures else best.time / result.time)
        figures = f"{result.time:.2f}", str(sum(result.iterations)), best.name, f"{best.time:.2f}"
        rows.append(
            [
                name,
                *figures,
                f"{leads[-1]:.2f}",
                *(f"{each.peak_bytes / 1e6:.0f}" for each in (result, best)),
                f"{max(result.residuals):.1e}",
            ]
        )
        display.say(" ".join(rows[-1]))
    display.say(f"\n{display.markdown_table(rows)}\n\ngeometric mean: {statistics.geometric_mean(leads):.2f}")


if __name__ == "__main__":
    main()
