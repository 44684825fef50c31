"""Seeded sequences, solved by PETSc's CG with its defaults, by this solver, and directly.

Exits with 1 if any sequence falls short of CG.
"""

import argparse
import sys
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from coupled import KINDS, coupled
from grids import (
    MASS,
    MULTIGRID,
    Grid,
    buckled,
    clamped,
    direct_solution,
    exact_solution,
    relative_error,
    run_sequence,
    skewed,
    tied,
)
from petsc4py import PETSc

from petsc_podrecycle.clients import GAMG, RECYCLED_GAMG, SOLVER

WORSE = 10  # than the errors of CG and of a direct solve: a shortfall, if above the tolerance too
NO_ANSWER = 0.1  # an error or true residual of CG's, above which a negative reason is no shortfall
LINEUPS = {  # what this solver runs with; CG then has GAMG
    "mixed": None,  # both have one of six PCs
    "gamg": GAMG,
    "multigrid": MULTIGRID,
    "recycled": RECYCLED_GAMG,  # mostly a kept factor
    "stiff": MULTIGRID,  # with a zone of stiff springs that moves
    "forms": MULTIGRID,  # with the matrices stored in other ways
    "fallback": {**RECYCLED_GAMG, "ksp_podrecycle_fallback": "auto"},  # on spoilt systems, against GMRES
    "coupled": {**RECYCLED_GAMG, "ksp_podrecycle_fallback": "auto"},  # on two fields
}
FORMS = ["by component", "kept columns", "empty rows"]
FAULTS = ["indefinite", "unsymmetric"]
CHANGES = ["mass added", "mass removed", "support added", "support released", "island forms", "island goes"]
SUDDEN = 2  # the number of the first system after such a change
LOAD_SIZES = [1, 1, 1e-20, 1e9, 1e30]
GMRES = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 300}
SCHUR = {  # what a user without room for a factor runs on a saddle point
    "pc_type": "fieldsplit",
    "pc_fieldsplit_detect_saddle_point": 1,
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    **{f"fieldsplit_{field}_ksp_type": "preonly" for field in (0, 1)},
    **{f"fieldsplit_0_{name}": value for name, value in GAMG.items()},
    "fieldsplit_1_pc_type": "jacobi",
}
USUAL = {
    "elastic": False,
    "contrast": 1,
    "units": 1,
    "penalty": None,
    "scaling": 0,
    "guess": "zero",
    "pace": 0,
}


@dataclass
class Outcome:
    description: str
    fault: str | None = None
    has_reference: bool = True
    is_refused: bool = False
    is_rounding: bool = False
    is_peer_short: bool = False  # its error is above the tolerance and WORSE times ours
    iterations: tuple = (0, 0)
    error: float = 0.0  # our largest with a positive reason
    residuals: tuple = ()  # ours, where no peer is asked


def systems(random, **named):
    """A description, and four to eight systems with their guesses and exact solutions.

    The traits in the description are drawn, unless they are `named`.
    """

    def pick(*choices):
        return choices[random.integers(len(choices))]

    elastic, slender = random.random() < 0.4, random.random() < 0.2
    cells = (int(random.integers(40, 120)), 2) if slender else tuple(random.integers(6, 22, 2).tolist())
    kind = {
        "elastic": elastic,
        "cells": cells,
        "contrast": pick(1, 1, 1e3, 1e6, 1e9),
        "units": pick(1, 1, 1e-12, 1e9),
        "penalty": pick(None, None, 1e9, 1e15, 1e30),
        "scaling": pick(0, 0, 1, 4),
        "guess": pick("zero", "zero", "last", "boundary"),
        "load": pick("smooth", "rough", "point"),
        "pace": pick(0, 1e-6, 1e-3, 0.05, 0.5),
        **named,
    }
    grid, elastic = Grid(*kind["cells"]), kind["elastic"]
    width = 2 if elastic else 1
    size = width * grid.size
    kind.setdefault("held_twice", pick(False, True))
    kind.setdefault("inclusion", pick("disc", "scattered"))
    is_stiff = (
        grid.spot(1.0, on_cells=True) > 0.2
        if kind["inclusion"] == "disc"
        else random.random(len(grid.cells)) < 0.2
    )
    scales = 10 ** (kind["scaling"] * random.uniform(-1, 1, size))
    kind.setdefault("boundary_value", pick(0, 1, 1e5))
    rough = random.standard_normal((2, size))
    result = []
    for step in range(random.integers(4, 9)):
        time = kind["pace"] * step
        is_held_twice = is_present(kind, step, "support added", "support released", kind["held_twice"])
        fixed = np.repeat(grid.left | (grid.right & is_held_twice), width)
        given = kind["boundary_value"] * fixed * (1 + np.repeat(grid.x, width))
        weights = (1 + grid.spot(time, on_cells=True)) * np.where(is_stiff, kind["contrast"], 1)
        has_island = is_present(kind, step, "island forms", "island goes", "island" in kind)
        core, skin = island_of(grid, *kind["island"]) if has_island else (1, 1)
        matrix = grid.elasticity(weights * core) if elastic else grid.diffusion(weights * core)
        if is_present(kind, step, "mass added", "mass removed", "mass" in kind):
            is_heavy = grid.x[grid.cells].min(axis=1) >= kind.get("mass_from", 0) * grid.x.max()
            matrix += grid.assembled(
                np.kron(np.kron(MASS, MASS), np.eye(width)), kind["mass"] * skin * is_heavy
            )
        matrix *= kind["units"]
        if kind.get("ties_stiffness"):
            zone = grid.cells[(np.arange(len(grid.cells) // 20) + 3 * step) % len(grid.cells)]
            matrix = tied(matrix, zone, kind["ties_stiffness"] * kind["units"], step)
        load = {
            "smooth": np.repeat(grid.spot(time + 1e-3 * step), width) + 1e-3,
            "rough": rough[0] + 0.1 * step * rough[1],
            "point": np.eye(1, size, size // 2 + step)[0],
        }[kind["load"]] * kind["units"]
        load, values = (kind.get("load_size", 1) * each for each in (load, given * (1 + time)))
        if kind.get("fault") == "singular" and is_spoilt(step):
            modes = grid.rigid_body_modes() if elastic else np.ones((grid.size, 1))
            result.append(without_supports(matrix, load, modes, scales, kind))
            continue
        if kind["penalty"]:
            springs = kind["penalty"] * kind["units"] * fixed
            matrix, rhs = matrix + sp.diags(springs), load + springs * values
        else:
            matrix, rhs = clamped(matrix, fixed), np.where(fixed, values, load - matrix @ values)
        guess = {"zero": None, "last": "last", "boundary": values / scales}[kind["guess"]]
        matrix, rhs = sp.diags(scales) @ matrix @ sp.diags(scales), scales * rhs
        result.append((matrix, rhs, guess, exact_solution(matrix, rhs)))
    return kind, result


def is_present(kind, step, comes, goes, otherwise):
    """Of something that a sudden change may bring or take away."""
    return {comes: step >= SUDDEN, goes: step < SUDDEN}.get(kind.get("change"), otherwise)


def island_of(grid, core, skin):
    """Factors on each cell's stiffness and on its mass: two cells of one material, wrapped in another."""
    along, across = (each[grid.cells].min(axis=1) / grid.spacing for each in (grid.x, grid.y))
    distance = np.maximum(abs(along - round(0.7 * along.max()) + 0.5), abs(across - across.max() // 2) + 0.5)
    around = np.where(distance < 2, skin, 1)
    return np.where(distance < 1, core, around), around


def sudden_traits(seed):
    """Half of the sequences have a sudden change, and some others an island or a mass throughout."""
    random = np.random.default_rng([seed, 2])
    change = random.choice(CHANGES + [""] * len(CHANGES))
    traits = {"change": change} if change else {}
    if "island" in change or random.random() < 0.15:
        traits["island"] = float(random.choice([1, 1e3])), float(random.choice([1e-5, 1e-2, 1e3]))
    if "mass" in change or random.random() < 0.15:
        traits |= {"mass": random.choice([1e-4, 1e-2, 4]), "mass_from": random.choice([0, 0, 0.7])}
    return traits


def is_spoilt(step):
    return step % 4 in (1, 2)


def without_supports(matrix, load, modes, scales, kind):
    """The error leaves the rigid-body motions out. Under a load that is not balanced, any answer is wrong."""
    modes, is_pinned = np.linalg.qr(modes)[0], np.zeros(len(load), bool)
    is_balanced, kernel = kind["balance"] != "none", modes / scales[:, None]
    is_pinned[[0, 1, -1][: modes.shape[1]]] = True

    def deformation(values):
        return values - modes @ (modes.T @ values)

    def error(solution):
        return relative_error(deformation(scales * solution), exact) if is_balanced else 1.0

    balanced = deformation(load)
    exact = deformation(exact_solution(clamped(matrix, is_pinned), balanced * ~is_pinned))
    load = balanced + (not is_balanced) * np.linalg.norm(load) * modes[:, 0]
    matrix = sp.diags(scales) @ matrix @ sp.diags(scales)
    return matrix, scales * load, None, error, kernel if kind["balance"] == "null space attached" else None


def constrained(system, kind, random):
    """Multipliers tie pairs of unknowns. They have units of their own, so the error leaves them out."""
    matrix, rhs, guess, free = system
    size, roots = len(rhs), np.sqrt(matrix.diagonal())
    pairs = random.permutation(np.flatnonzero((matrix != 0).getnnz(axis=1) > 1))[: 2 * kind["ties"]]
    weights = roots[pairs] * np.tile([1, -1], kind["ties"]) / np.median(roots)
    rows = kind["constraint_units"] * sp.csr_matrix(
        (weights, (np.arange(len(pairs)) // 2, pairs)), (kind["ties"], size)
    )
    matrix = sp.bmat([[matrix, rows.T], [kind["constraint_sign"] * rows, None]], "csr")
    rhs = np.append(rhs, kind["constraint_sign"] * rows @ free / 2)
    guess = np.pad(guess, (0, kind["ties"])) if isinstance(guess, np.ndarray) else guess
    exact = exact_solution(matrix, rhs)[:size]
    return matrix, rhs, guess, lambda solution: relative_error(solution[:size], exact)


def solver_options(random, lineup):
    """Those of CG, and ours."""
    names = ["jacobi", "bjacobi", "sor", "gamg", "gamg", "cholesky"]
    pc = random.choice(names + ["hypre"] * PETSc.Sys.hasExternalPackage("hypre"))
    if pc == "cholesky" and PETSc.COMM_WORLD.size > 1:
        pc = "redundant"
    preconditioner = GAMG if pc == "gamg" or LINEUPS[lineup] else {"pc_type": pc}
    common = {"ksp_rtol": 10.0 ** -random.integers(3, 11)}
    norm = random.choice(["default", "default", "default", "preconditioned", "natural"])
    if norm != "default":
        common["ksp_norm_type"] = norm
    ours = {**SOLVER, **common, **(LINEUPS[lineup] or preconditioner)}
    refresh = random.choice(["always", "auto"])
    if ours["pc_type"] != "python":
        ours["ksp_podrecycle_pc_refresh"] = refresh
    return {"ksp_type": "cg", **common, **preconditioner}, ours


def described(kind, options):
    hidden = {*SOLVER, *GAMG, *RECYCLED_GAMG} - {"pc_type"}
    return " ".join(f"{k}={v}" for k, v in {**kind, **options}.items() if k not in hidden)


def error_of_direct_solve(system):
    """With refinement in working precision. What that leaves is rounding, which no solver can avoid."""
    matrix, rhs, _, exact = system[:4]
    if callable(exact):  # a singular system, or one with constraints
        return 0.0
    used = matrix.tocsr().getnnz(axis=1) > 0
    return relative_error(direct_solution(matrix.tocsr()[used][:, used], rhs[used], float), exact[used])


def compare(kind, sequence, cg, options):
    """`cg` is CG's run through the sequence."""
    outcome = Outcome(described(kind, options))
    if min(cg.reasons) < 0:
        outcome.has_reference = False
        return outcome
    ours, rtol = run_sequence(sequence, options), options["ksp_rtol"]
    outcome.iterations = sum(cg.iterations), sum(ours.iterations)
    error = max((error for error, reason in zip(ours.errors, ours.reasons) if reason > 0), default=0)
    outcome.error = error
    outcome.is_peer_short = min(ours.reasons) > 0 and max(cg.errors) > max(WORSE * error, rtol)
    is_worse = error > max(WORSE * max(cg.errors), rtol)
    outcome.is_rounding = is_worse and error <= WORSE * (direct := max(map(error_of_direct_solve, sequence)))
    if is_worse and not outcome.is_rounding:
        outcome.fault = f"error {error:.1e}, CG's {max(cg.errors):.1e}, a direct solve's {direct:.1e}"
    elif min(ours.reasons) < 0:
        of_cg = np.maximum(cg.errors, cg.residuals)[np.less(ours.reasons, 0)]
        outcome.is_refused = bool(of_cg.min() > NO_ANSWER)
        outcome.fault = None if outcome.is_refused else f"reasons {ours.reasons}"
    elif "ksp_norm_type" not in options:
        for residual, report in zip(ours.residuals, ours.reports):
            if residual > 1.1 * rtol and not any("rounding floor" in note for note in report.notes):
                outcome.fault = f"residual {residual:.1e} in solve {report.number}"
    return outcome


def stored(system, kind):
    """The same problem in another form."""
    matrix, rhs, guess, exact = system
    vectors, size = [rhs, exact] + [guess] * isinstance(guess, np.ndarray), len(rhs)
    if kind["form"] == "by component":
        order = np.arange(size).reshape(-1, 1 + kind["elastic"]).T.ravel()
        matrix, vectors = matrix.tocsr()[order][:, order], [each[order] for each in vectors]
    elif kind["form"] == "empty rows":
        matrix, vectors = (
            sp.block_diag([matrix, sp.csr_matrix((6, 6))]),
            [np.pad(each, (0, 6)) for each in vectors],
        )
    else:  # each Dirichlet unknown pulls at a free row, whose load makes up for it
        roots, is_lone = np.sqrt(matrix.diagonal()), (matrix != 0).getnnz(axis=1) == 1
        held = np.flatnonzero(is_lone)
        rows = np.flatnonzero(~is_lone)[: len(held)]
        values = -(roots[rows] ** 2) * np.minimum(1, abs(exact[rows]) / (abs(exact[held]) + 1e-300))
        columns = sp.csr_matrix((values, (rows, held)), matrix.shape)
        matrix, vectors[0] = matrix + columns, rhs + columns @ exact
    return matrix.tocsr(), vectors[0], vectors[2] if len(vectors) > 2 else guess, vectors[1]


def spoilt(system, fault):
    matrix, rhs, guess, _ = system
    matrix = buckled(matrix, 2.5) if fault == "indefinite" else skewed(matrix, 0.02)
    return matrix, rhs, guess, exact_solution(matrix, rhs)


def fallback_traits(seed):
    """A fifth of the sequences are saddle points, and in another fifth the body loses its supports."""
    random = np.random.default_rng([seed, 1])
    saddle_point = {
        "fault": "saddle point",
        "ties": random.integers(1, 20),
        "constraint_units": random.choice([1, 1e-8, 1e6]),
        "constraint_sign": random.choice([1, -1]),
    }
    singular = {"fault": "singular", "balance": random.choice(["none", "exact", "null space attached"])}
    return {"load_size": random.choice(LOAD_SIZES), **random.choice([{}, {}, {}, saddle_point, singular])}


def check_coupled(seed):
    """In SI units. The error is that of the worse field, and may be WORSE times the tolerance."""
    random = np.random.default_rng(seed)
    kind = {
        "kind": KINDS[seed % len(KINDS)],
        "cells": tuple(random.integers(6, 30, 2).tolist()),
        "sign": random.choice([1, -1]),
        "order": random.choice(["by field", "by node", "second first"]),
        "guess": random.choice([None, "last"]),
        "has_modes": random.random() < 0.5,
    }
    rtol, factor = 10.0 ** -random.integers(3, 10), random.choice(["auto", "never"])
    options = {**SOLVER, **LINEUPS["coupled"], "ksp_rtol": rtol, "pc_recycledgamg_factor": factor}
    steps, grid = np.cumsum(random.integers(0, 3, 5)), Grid(*kind["cells"])
    sequence = [coupled(kind["kind"], grid, step, kind["sign"], kind["order"]) for step in steps]
    modes = sequence[0].modes if kind["has_modes"] else None
    ours = run_sequence([each.for_a_run(kind["guess"]) for each in sequence], options, modes=modes)
    outcome = Outcome(described(kind, options), iterations=(0, sum(ours.iterations)))
    if min(ours.reasons) < 0 or max(ours.errors) > WORSE * rtol:
        outcome.fault = f"reasons {ours.reasons}, error {max(ours.errors):.1e}"
    return outcome


def check(seed, lineup, **named):
    if lineup == "coupled":
        return check_coupled(seed)
    random, traits = np.random.default_rng(seed), fallback_traits(seed) if lineup == "fallback" else {}
    traits |= {"ties_stiffness": 10.0 ** (2 + seed % 5)} if lineup == "stiff" else {}
    traits |= sudden_traits(seed) if traits.get("fault") != "singular" else {}
    (kind, sequence), (of_cg, ours) = systems(random, **traits | named), solver_options(random, lineup)
    if lineup == "forms":
        kind["form"] = random.choice(FORMS)
        cg = run_sequence(sequence, of_cg)
        return compare(kind, [stored(system, kind) for system in sequence], cg, ours)
    if lineup == "fallback":
        kind.setdefault("fault", random.choice(FAULTS))
        ours["pc_recycledgamg_factor"] = random.choice(["auto", "never"])
        if ours.get("ksp_norm_type") == "natural":  # GMRES has none
            del ours["ksp_norm_type"]
        return against_gmres(kind, sequence, ours)
    return compare(kind, sequence, run_sequence(sequence, of_cg), ours)


def against_gmres(kind, sequence, ours):
    """With two in every four systems spoilt, or all of them constrained."""
    peer, ours = {**GAMG, **GMRES, "ksp_rtol": ours["ksp_rtol"]}, {**ours, "ksp_max_it": 2000}
    if kind["fault"] == "saddle point":
        peer |= SCHUR
        sequence = [constrained(system, kind, np.random.default_rng(0)) for system in sequence]
    elif kind["fault"] in FAULTS:
        sequence = [spoilt(each, kind["fault"]) if is_spoilt(k) else each for k, each in enumerate(sequence)]
    elif kind["balance"] == "none":
        return without_an_answer(kind, sequence, {**ours, "ksp_max_it": 200})
    return compare(kind, sequence, run_sequence(sequence, peer), ours)


def without_an_answer(kind, sequence, options):
    """No peer is asked: the spoilt systems must get a negative reason."""
    outcome, run = Outcome(described(kind, options)), run_sequence(sequence, options)
    outcome.residuals = tuple(run.residuals)
    if any(reason > 0 and is_spoilt(k) for k, reason in enumerate(run.reasons)):
        outcome.fault = f"reasons {run.reasons}"
    return outcome


def check_named(preconditioners, options, noise=0, **traits):
    """A sequence with these traits. `preconditioners` are CG's and ours; `noise` seeds its random fields."""
    kind, sequence = systems(np.random.default_rng(noise), **{**USUAL, **traits})
    if "fault" in traits:
        return against_gmres(
            kind, sequence, {**SOLVER, **LINEUPS["fallback"], **preconditioners[1], **options}
        )
    cg = run_sequence(sequence, {"ksp_type": "cg", **preconditioners[0], **options})
    if "form" in traits:
        sequence = [stored(system, kind) for system in sequence]
    return compare(kind, sequence, cg, {**SOLVER, **preconditioners[1], **options})


def summarise(outcomes, lineup):
    """Print the shortfalls among these pairs of a seed and its outcome, and return the exit status."""
    totals = Counter()
    for seed, outcome in outcomes:
        totals.update(
            {
                "sequences": 1,
                "solved by CG": outcome.has_reference,
                "refused": outcome.is_refused,
                "short": bool(outcome.fault),
                "rounding": bool(outcome.is_rounding),
                "peer short": bool(outcome.is_peer_short),
                "iterations of CG": outcome.iterations[0],
                "ours": outcome.iterations[1],
            }
        )
        if outcome.fault:
            PETSc.Sys.Print(f"{lineup} {seed}: {outcome.fault}; {outcome.description}")
    PETSc.Sys.Print(f"{lineup}: " + ", ".join(f"{name} {int(count)}" for name, count in totals.items()))
    return int(totals["short"] > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lineup", choices=LINEUPS)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 10_000), metavar=("FIRST", "END"))
    given = parser.parse_args()
    sys.exit(summarise(((seed, check(seed, given.lineup)) for seed in range(*given.seeds)), given.lineup))
