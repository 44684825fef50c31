"""Race PODRecycle and RecycledGAMG against their peers, on one sequence after another."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from petsc_podrecycle.cli import display
from petsc_podrecycle.cli.apart import race_apart
from petsc_podrecycle.direct.packages import Form, is_offered, package_for
from petsc_podrecycle.models.ibeam import twisted_beam
from petsc_podrecycle.sequences.contender import CG, Contender, Result, recycling
from petsc_podrecycle.sequences.discovery import find_systems
from petsc_podrecycle.sequences.peers import (
    BOTH,
    CG_RECYCLED_GAMG,
    direct,
    kept_factor,
    tuned_cg,
    with_options,
)
from petsc_podrecycle.sequences.race import race
from petsc_podrecycle.sequences.replay import replay
from petsc_podrecycle.sequences.system import Run

from . import kinds
from .models.bent_beam import bent_beam
from .models.moving_load import moving_load
from .models.pancake import pancake
from .models.phase_field import phase_field
from .models.topology import topology
from .models.unrelated import unrelated
from .quadratic_beam import quadratic_beam


def without_modes(model: Callable[..., Run], size: float = 1.0, count: int = 50) -> Run:
    for system in model(size, count):
        system.matrix.setNearNullSpace(PETSc.NullSpace())
        yield system


MODELS: dict[str, Callable[..., Run]] = {
    "ibeam": twisted_beam,
    "bent_beam": bent_beam,
    "contact": pancake,
    "topology": topology,
    "moving_load": partial(moving_load, count=60),
    "moving_load_undamped": partial(moving_load, count=60, damped=False),
    "unrelated": unrelated,
    "phase_field": phase_field,
    "ibeam_no_modes": partial(without_modes, twisted_beam, count=49),
    "contact_no_modes": partial(without_modes, pancake, count=47),
    "quadratic_beam": quadratic_beam,
    "tetrahedra": kinds.tetrahedra,
    "tetrahedra_no_modes": partial(without_modes, kinds.tetrahedra, count=25),
    "stiff_interface": kinds.stiff_interface,
    "many_loads": kinds.many_loads,
    "plane_plasticity": kinds.plane_plasticity,
    "rubber": kinds.rubber,
    "shell": kinds.shell,
    "high_order": kinds.high_order,
    "buckling": kinds.buckling,
}
INDEFINITE = ("buckling",)  # which only benchmarks.wide races
ON_REQUEST = ("moving_load_undamped", "quadratic_beam", "fracture")  # the second needs DOLFINx
# What an expert would add for one kind of problem. That threshold makes the others' coarse matrix singular.
TUNING: dict[str, dict[str, Any]] = {
    "contact": {"pc_gamg_threshold": 0.08},
    "contact_no_modes": {"pc_gamg_threshold": 0.08},
}
AUTO, REFRESHED = recycling("auto"), recycling("auto, pc_refresh auto", pc_refresh="auto")


def contenders(sequence: str) -> list[Contender]:
    directs = [direct(package) for package in ("cholmod", "mumps") if is_offered(package)]
    if package := package_for(Form.CHOLESKY, PETSc.COMM_WORLD.size):
        directs.append(kept_factor(direct(package)))
    return [CG, tuned_cg(**TUNING.get(sequence, {})), *directs, CG_RECYCLED_GAMG, REFRESHED, BOTH]


def further_contenders(short: int | None) -> list[Contender]:
    """For --only. The guesses forget all at a new matrix, so they stop after `short` systems."""
    guesses = (with_options(CG, f"CG, {kind} guess", ksp_guess_type=kind) for kind in ("fischer", "pod"))
    return [
        replace(CG, name="CG, PC every 5th", rebuild_every=5),
        *(replace(guess, systems=short) for guess in guesses),
        recycling("pod", preset="pod"),
        AUTO,
    ]


def add_protocol_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", metavar="SOLVER", help="race just these against CG")
    parser.add_argument("--short", type=int, help="systems given to the guesses (default all)")
    parser.add_argument("--norm", choices=["unpreconditioned", "preconditioned"], default="unpreconditioned")
    parser.add_argument(
        "--same-systems", action="store_true", help="give all the systems that CG's answers lead to"
    )


def race_model(name: str, model: Callable[[], Run], arguments: argparse.Namespace) -> list[Result]:
    field, options = contenders(name), {"ksp_max_it": 2000, "ksp_norm_type": arguments.norm}
    if arguments.only:
        field = [
            CG,
            *(
                each
                for each in field[1:] + further_contenders(arguments.short)
                if each.name in arguments.only
            ),
        ]
    is_fixed = arguments.same_systems or name == "fracture"
    return race(model(), field, options) if is_fixed else race_apart(model, field, options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name in MODELS if name not in ON_REQUEST + INDEFINITE]
    parser.add_argument("--sequences", nargs="+", choices=[*MODELS, "fracture"], default=usual)
    parser.add_argument("--size", type=float, default=1.0)
    add_protocol_flags(parser)
    parser.add_argument("--fracture", type=Path, default=Path("build/fracture"), metavar="FOLDER")
    parser.add_argument("--output", type=Path, default=Path("build/bench"), metavar="FOLDER")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    ranks = PETSc.COMM_WORLD.size
    for name in arguments.sequences:
        display.say(f"\n{name}, ranks: {ranks}, {arguments.norm} norm")
        if name == "fracture":
            results = race_model(name, lambda: replay(find_systems(arguments.fracture)), arguments)
        else:
            results = race_model(name, partial(MODELS[name], arguments.size), arguments)
        display.say(display.table(results))
        path = (
            arguments.output
            / f"{name}-{ranks}{'-preconditioned' * (arguments.norm == 'preconditioned')}.json"
        )
        display.on_root(path.write_text, json.dumps([asdict(result) for result in results]))


if __name__ == "__main__":
    main()
