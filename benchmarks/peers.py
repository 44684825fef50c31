"""Race PODRecycle against its peers, on one sequence after another."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from petsc4py import PETSc

from petsc_podrecycle.cli import display
from petsc_podrecycle.models.ibeam import bent_beam, twisted_beam
from petsc_podrecycle.models.moving_load import moving_load
from petsc_podrecycle.models.pancake import pancake
from petsc_podrecycle.models.topology import topology
from petsc_podrecycle.models.unrelated import unrelated
from petsc_podrecycle.sequences.discovery import find_systems
from petsc_podrecycle.sequences.race import CG, Contender, Result, race, race_apart, recycling
from petsc_podrecycle.sequences.replay import replay
from petsc_podrecycle.sequences.system import Run

MODELS: dict[str, Callable[..., Run]] = {
    "ibeam": twisted_beam,
    "bent_beam": bent_beam,
    "topology": topology,
    "contact": pancake,
    "moving_load": partial(moving_load, count=60),
    "moving_load_undamped": partial(moving_load, count=60, damped=False),
    "unrelated": unrelated,
}
MUMPS = Contender(
    "MUMPS",
    {
        "ksp_type": "preonly",
        "ksp_norm_type": "none",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    },
)
# The fastest of three tried on the I-beam; nodal coarsening with rigid-body modes was 7 times slower.
BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.8,
}
AUTO, REFRESHED = recycling("auto"), recycling("auto, pc_refresh auto", pc_refresh="auto")


def contenders(sequence: str, short: int | None) -> list[Contender]:
    """Peers that carry nothing from system to system stop after `short` of them."""
    has_one_matrix = sequence.startswith("moving_load")
    guesses = [
        Contender(
            f"CG, {kind} guess",
            {**CG.options, "ksp_guess_type": kind},
            systems=None if has_one_matrix else short,
        )
        for kind in ("fischer", "pod")
    ]
    return [
        CG,
        replace(CG, name="CG, PC every 5th", rebuild_every=5, systems=short if has_one_matrix else None),
        *guesses,
        Contender("CG, BoomerAMG", {**CG.options, **BOOMERAMG}, systems=short),
        MUMPS,
        recycling("pod", preset="pod"),
        AUTO,
        REFRESHED,
    ]


def add_same_systems_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--same-systems", action="store_true", help="give all the systems that CG's answers lead to"
    )


def race_model(
    model: Callable[[], Run], field: list[Contender], options: dict[str, int], same_systems: bool
) -> list[Result]:
    return race(model(), field, options) if same_systems else race_apart(model, field, options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sequences", nargs="+", choices=[*MODELS, "fracture"], default=[*MODELS, "fracture"]
    )
    parser.add_argument("--only", nargs="+", metavar="SOLVER", help="race just these against CG")
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument(
        "--short", type=int, help="systems given to the peers that have no memory (default all)"
    )
    add_same_systems_flag(parser)
    parser.add_argument("--fracture", type=Path, default=Path("../shared/data/fracture"), metavar="FOLDER")
    parser.add_argument("--output", type=Path, default=Path("build/bench"), metavar="FOLDER")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    ranks = PETSc.COMM_WORLD.size
    for name in arguments.sequences:
        if name == "fracture" and not arguments.fracture.is_dir():
            display.say(f"\nfracture: skipped, no data in {arguments.fracture}")
            continue
        display.say(f"\n{name}, ranks: {ranks}")
        field = [
            c for c in contenders(name, arguments.short) if c.name in (arguments.only or [c.name]) or c is CG
        ]
        options = {"ksp_max_it": 2000}
        if name == "fracture":
            results = race(replay(find_systems(arguments.fracture)), field, options)
        else:
            model = partial(MODELS[name], arguments.size)
            results = race_model(model, field, options, arguments.same_systems)
        display.say(display.table(results))
        path = arguments.output / f"{name}-{ranks}.json"
        display.on_root(path.write_text, json.dumps([asdict(result) for result in results]))


if __name__ == "__main__":
    main()
