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
    CG_RECYCLED_GAMG,
    POD_GUESS,
    direct,
    kept_factor,
    kept_multigrids,
    tuned_cg,
    with_options,
)
from petsc_podrecycle.sequences.race import race

from .peers import INDEFINITE, MODELS, ON_REQUEST, TUNING

OURS = with_options(BOTH, BOTH.name, ksp_podrecycle_fallback="auto")
CG_WITH_GUESS = with_options(CG_RECYCLED_GAMG, "CG, RecycledGAMG, guess", **POD_GUESS)
HEADING = "sequence,ours (s),iterations,fastest peer,its time (s),lead,our MB,its MB,worst residual".split(
    ","
)


def peers(sequence: str) -> list[Contender]:
    is_definite = sequence not in INDEFINITE
    package = package_for(Form.CHOLESKY if is_definite else Form.LU, PETSc.COMM_WORLD.size) or "petsc"
    multigrid = tuned_cg(**TUNING.get(sequence, {}))
    if not is_definite:  # nor is the coarse problem, so CHOLMOD cannot take it
        multigrid = with_options(
            tuned_cg(("mumps",)), "GMRES, tuned GAMG", ksp_type="gmres", ksp_gmres_restart=100
        )
    field = [solver := direct(package, is_definite), kept_factor(solver, is_definite), multigrid]
    field += [*kept_multigrids(multigrid), replace(CG, name="CG, GAMG")] * is_definite  # tuning may hurt
    return [replace(each, may_be_dropped=True) for each in field]


def row(name: str, size: float, is_against_own: bool) -> tuple[list[str], list[float]]:
    """And the peer's time and iterations over ours."""
    field = [CG_WITH_GUESS] if is_against_own else peers(name)
    *others, result = race(MODELS[name](size), [*field, OURS], {"ksp_max_it": 500}, keeps_a_peer=True)
    complete = [each for each in others if not each.failures and len(each.seconds) == len(result.seconds)]
    best = min(complete, key=lambda each: each.time)
    ratios = [result.speedup_over(best) or math.nan, sum(best.iterations) / sum(result.iterations)]
    figures = [
        f"{result.time:.2f}",
        str(sum(result.iterations)),
        best.name,
        f"{best.time:.2f}",
        f"{ratios[0]:.2f}",
    ]
    memory = [f"{each.peak_bytes / 1e6:.0f}" for each in (result, best)]
    return [name, *figures, *memory, f"{max(result.residuals):.1e}"], ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", nargs="+", choices=MODELS)
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument(
        "--recycling", action="store_true", help="race CG with our PC and PETSc's guess instead"
    )
    arguments, rows, ratios = parser.parse_args(), [HEADING], []
    left_out = ON_REQUEST + INDEFINITE * arguments.recycling
    for name in arguments.sequences or [name for name in MODELS if name not in left_out]:
        cells, found = row(name, arguments.size, arguments.recycling)
        rows.append(cells)
        ratios.append(found)
        display.say(" ".join(cells))
    in_time, in_iterations = map(statistics.geometric_mean, zip(*ratios))
    mean = f"{in_time:.2f}" + f", and {in_iterations:.2f} in iterations" * arguments.recycling
    display.say(f"\n{display.markdown_table(rows)}\n\ngeometric mean: {mean}")


if __name__ == "__main__":
    main()
