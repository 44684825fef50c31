"""Seeded sequences, solved by PETSc's CG with its defaults, by this solver, and directly.

`python tests/differential.py FIRST LAST` runs those seeds, and exits with 1 if any fails.
"""

import argparse
import sys
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from grids import Grid, clamped, run_sequence
from petsc4py import PETSc

from petsc_podrecycle.clients import GAMG, RECYCLED_GAMG, SOLVER

WORSE = 10  # than CG's error, unless below the tolerance


@dataclass
class Outcome:
    description: str
    fault: str | None
    has_reference: bool = True
    iterations: tuple = (0, 0)


def systems(random):
    """A description, and four to eight systems with their guesses."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    elastic, slender = random.random() < 0.4, random.random() < 0.2
    grid = Grid(random.integers(40, 120), 2) if slender else Grid(*random.integers(6, 22, 2))
    kind = {
        "contrast": pick(1, 1, 1e3, 1e6, 1e9),
        "units": pick(1, 1, 1e-12, 1e9),
        "penalty": pick(None, None, 1e9, 1e15, 1e30),
        "scaling": pick(0, 0, 1, 4),
        "guess": pick("zero", "zero", "last", "boundary"),
        "load": pick("smooth", "rough", "point"),
        "pace": pick(0, 1e-6, 1e-3, 0.05, 0.5),
    }
    width = 2 if elastic else 1
    fixed = np.repeat(grid.left | (grid.right & pick(False, True)), width)
    inclusion = random.random(len(grid.cells)) < 0.2 if pick(0, 1) else grid.spot(1.0, on_cells=True) > 0.2
    scales = 10 ** (kind["scaling"] * random.uniform(-1, 1, len(fixed)))
    given, rough = (
        pick(0, 1, 1e5) * fixed * (1 + np.repeat(grid.x, width)),
        random.standard_normal((2, len(fixed))),
    )
    result = []
    for step in range(random.integers(4, 9)):
        time = kind["pace"] * step
        weights = (1 + grid.spot(time, on_cells=True)) * np.where(inclusion, kind["contrast"], 1)
        matrix = kind["units"] * (grid.elasticity(weights) if elastic else grid.diffusion(weights))
        load = {
            "smooth": np.repeat(grid.spot(time + 1e-3 * step), width) + 1e-3,
            "rough": rough[0] + 0.1 * step * rough[1],
            "point": np.eye(1, len(fixed), len(fixed) // 2 + step)[0],
        }[kind["load"]] * kind["units"]
        values = given * (1 + time)
        if kind["penalty"]:
            springs = kind["penalty"] * kind["units"] * fixed
            matrix, rhs = matrix + sp.diags(springs), load + springs * values
        else:
            matrix, rhs = clamped(matrix, fixed), np.where(fixed, values, load - matrix @ values)
        guess = {"zero": None, "last": "last", "boundary": values / scales}[kind["guess"]]
        result.append((sp.diags(scales) @ matrix @ sp.diags(scales), scales * rhs, guess))
    return {"elastic": elastic, "slender": slender, **kind}, result


def solver_options(random, multigrid=False):
    names = ["jacobi", "bjacobi", "sor", "gamg", "gamg", "cholesky"]
    pc = random.choice(names + ["hypre"] * PETSc.Sys.hasExternalPackage("hypre"))
    if pc == "cholesky" and PETSc.COMM_WORLD.size > 1:
        pc = "redundant"
    if multigrid:
        pc = "gamg"
    common = {**(GAMG if pc == "gamg" else {}), "pc_type": pc, "ksp_rtol": 10.0 ** -random.integers(3, 11)}
    norm = random.choice(["default", "default", "default", "preconditioned", "natural"])
    ours = {**SOLVER, "ksp_podrecycle_pc_refresh": random.choice(["always", "auto"])}
    if multigrid:
        ours = {**SOLVER, **RECYCLED_GAMG}
    return common if norm == "default" else {**common, "ksp_norm_type": norm}, ours


def check(seed, multigrid=False):
    random = np.random.default_rng(seed)
    (kind, sequence), (common, chosen) = systems(random), solver_options(random, multigrid)
    description = " ".join(
        f"{name}={value}"
        for name, value in {**kind, **common, **chosen}.items()
        if name not in {**SOLVER, **GAMG} or name == "pc_type"
    )
    cg = run_sequence(sequence, {"ksp_type": "cg", **common})
    if min(cg.reasons) < 0:
        return Outcome(description, None, has_reference=False)
    if multigrid:
        common = {name: value for name, value in common.items() if name not in GAMG}
    ours, fault = run_sequence(sequence, {**common, **chosen}), None
    if min(ours.reasons) < 0:
        fault = f"reasons {ours.reasons}"
    elif max(ours.errors) > max(WORSE * max(cg.errors), common["ksp_rtol"]):
        fault = f"error {max(ours.errors):.1e}, CG's {max(cg.errors):.1e}"
    elif "ksp_norm_type" not in common:
        for residual, report in zip(ours.residuals, ours.reports):
            if residual > 1.1 * common["ksp_rtol"] and not any(
                "cannot reach" in note for note in report.notes
            ):
                fault = f"residual {residual:.1e} in solve {report.number}"
    return Outcome(description, fault, iterations=(sum(cg.iterations), sum(ours.iterations)))


def main(first, last, multigrid):
    totals = Counter()
    for seed in range(first, last):
        outcome = check(seed, multigrid)
        totals.update(
            {
                "solved by CG": outcome.has_reference,
                "failed": bool(outcome.fault),
                "iterations of CG": outcome.iterations[0],
                "ours": outcome.iterations[1],
            }
        )
        if outcome.fault:
            PETSc.Sys.Print(f"seed {seed}: {outcome.fault}; {outcome.description}")
    PETSc.Sys.Print(
        f"{last - first} sequences: " + ", ".join(f"{name} {int(n)}" for name, n in totals.items())
    )
    return int(totals["failed"] > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--multigrid", action="store_true", help="with RecycledGAMG, against CG with GAMG")
    sys.exit(main(**vars(parser.parse_args())))
