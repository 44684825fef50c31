"""podrecycle compare"""

from __future__ import annotations

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..sequences.contender import REUSE, Contender, Result, options_of
from ..sequences.discovery import Entry, Survey, survey
from ..sequences.formats import Item
from ..sequences.peers import BOTH
from ..sequences.race import race
from ..sequences.replay import replay
from ..sequences.system import System
from . import display, lineup

WORTH_SWITCHING = 1.05
KEPT = "kept "  # begins the names of the peers whose program must decide when to rebuild
SHOWN = 12  # lines of a long list
NO_MODES = (
    "This looks like a solid without rigid-body modes, which handicaps CG with GAMG. "
    "If your program attaches them, give --coordinates."
)


REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")
}


class _FoundIndefinite(Exception):
    """CG has shown what the diagonal could not. Raised on all ranks."""


def _listing(found: Survey, root: Path) -> str:
    def shown(path: Path) -> str:
        return str(path.relative_to(root))

    def label(item: Item) -> str:
        return shown(item.path) + (f" [{item.name or item.number + 1}]" if item.total > 1 else "")

    def line(entry: Entry) -> str:
        part = f" [{entry.part + 1}]" if entry.parts > 1 else ""
        return f"{label(entry.matrix)} with {label(entry.rhs) if entry.rhs else 'random loads'}{part}"

    def short(lines: list[str]) -> list[str]:
        middle = [f"... {len(lines) - SHOWN + 1} more ..."]
        return [
            f"  {each}"
            for each in (lines if len(lines) <= SHOWN else lines[: SHOWN - 3] + middle + lines[-2:])
        ]

    skipped = short([f"{shown(path)}: {reason}" for path, reason in found.skipped.items()])
    return "\n".join(
        ["Paired:", *short(list(map(line, found.entries))), *(["Skipped:", *skipped] if skipped else [])]
    )


def _winner(results: Sequence[Result]) -> int:
    """The fastest solver that took every system and never failed, unless a simpler one is as good."""
    count = max(len(result.seconds) for result in results)
    times = [
        math.inf if result.failures or len(result.seconds) < count else result.time for result in results
    ]
    times[0] /= WORTH_SWITCHING
    times = [time * WORTH_SWITCHING ** result.name.startswith(KEPT) for time, result in zip(times, results)]
    return times.index(min(times))


def _options_to_paste(contender: Contender, options: Mapping[str, Any], program_reuses_pc: bool) -> str:
    chosen = {**contender.options, **options_of(contender, options)}
    if chosen.get("ksp_max_it") == lineup.MOST_ITERATIONS:  # the user's own would be text
        del chosen["ksp_max_it"]
    if contender.lags_up_to:
        chosen[REUSE] = None
    elif program_reuses_pc and contender.decides_on_set_up:
        chosen[REUSE] = "false"
    if chosen["ksp_type"] == "python" and chosen["ksp_norm_type"] == "unpreconditioned":
        del chosen["ksp_norm_type"]  # its default
    return " ".join(
        f"-{name}" if value in (None, "") else f"-{name} {value}" for name, value in chosen.items()
    )


def _summary(results: Sequence[Result], paste: str | None, norm: str) -> str:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    solvers = [
        {
            **asdict(result),
            "residuals": list(map(finite, result.residuals)),
            "peak_bytes": finite(result.peak_bytes),
            "total_iterations": sum(result.iterations),
            "total_seconds": result.time,
            "speedup": result.speedup_over(results[0]),
            "worst_residual": finite(max(result.residuals)),
            "failures": result.failures,
        }
        for result in results
    ]
    summary = {
        "systems": max(len(result.seconds) for result in results),
        "ranks": PETSc.COMM_WORLD.size,
        "norm": norm,
        "solvers": solvers,
    }
    winner = results[_winner(results)]
    return json.dumps(
        {**summary, "winner": None if winner.failures else winner.name, "recommended_options": paste},
        indent=1,
    )


def _verdict(results: Sequence[Result], paste: str | None) -> str:
    if paste is None:
        if results[0].failures:
            reasons = sorted({REASONS[reason] for each in results for reason in each.reasons if reason < 0})
            return f"No solver converged on every system. The reasons were {', '.join(reasons)}."
        return f"{results[0].name} is better here."
    name = "PODRecycle" if "PODRecycle" in paste else results[_winner(results)].name
    hint = " (a C program also needs -python)" if "python" in paste else ""
    if name.startswith(KEPT):
        hint = ", and have the program lower the reuse flag for one solve whenever the iterations rise"
    if "fieldsplit" in paste:
        hint += ", with the fields named 0 and 1 in PCFieldSplitSetIS"
    return f"{name} is better here. Use these options{hint}:\n  {paste}"


def _race(
    systems: Iterable[System], contenders: list[Contender], options: Mapping[str, Any], traits: lineup.Traits
) -> list[Result]:
    show, reasons = display.progress(traits.count), PETSc.KSP.ConvergedReason

    def watch(results: list[Result]) -> None:
        """Our own preconditioner is definite wherever the matrix is."""
        for result in results if not traits.obstacle_to_cg else ():
            is_ours = result.name == BOTH.name and reasons.DIVERGED_INDEFINITE_PC in result.reasons
            if is_ours or reasons.DIVERGED_INDEFINITE_MAT in result.reasons:
                raise _FoundIndefinite
        show(results)

    return race(systems, contenders, options, watch)


def _lineup(
    arguments: Namespace, recorded: Mapping[str, Any], traits: lineup.Traits, remark: Callable[[str], None]
) -> tuple[list[Contender], dict[str, Any], int]:
    """The contenders, the options for all, and how many have the program's preconditioner."""
    if traits.obstacle_to_cg:
        fields = ", and have two fields" * traits.has_fields
        remark(f"The matrices are {traits.obstacle_to_cg}{fields}. GMRES takes the place of CG.")
    options = lineup.common_options(PETSc.Options().getAll(), recorded, traits, remark)
    contenders = lineup.with_own_pc(arguments.presets, traits, options)
    with_own_pc = len(contenders)
    if arguments.presets is None:
        if arguments.json is None:  # whose figures for these cover every system
            contenders[1:] = (replace(each, may_be_dropped=True) for each in contenders[1:])
        contenders += lineup.with_other_pcs(traits, options, remark)
    if traits.reuses_pc and REUSE not in options:
        remark("The solvers on the program's preconditioner reuse it where the program did.")
    if traits.lacks_modes:
        remark(NO_MODES)
    return contenders, options, with_own_pc


def _title(baseline: Result, options: Mapping[str, Any]) -> str:
    name, norm = (
        f"{baseline.name} with -pc_type {options['pc_type']}",
        f"all in the {options['ksp_norm_type']} norm",
    )
    return (
        f"{name} failed, so there is no speed-up over it; {norm}:"
        if baseline.failures
        else f"Speed-up over {name}, {norm}:"
    )


def run(arguments: Namespace) -> int:
    collectives, remarks = Collectives(PETSc.COMM_WORLD.tompi4py()), list[str]()
    is_json = arguments.json == "-"
    json_file = None if arguments.json in (None, "-") else Path(arguments.json)
    if json_file is not None:
        collectives.on_root(display.require_writable, json_file)
    if arguments.plot is not None:
        collectives.on_root(display.require_plottable, arguments.plot)
    found = collectives.on_root(survey, arguments.folder, arguments.matrices, arguments.rhs)
    systems = partial(
        replay, found.entries, arguments.block_size, arguments.coordinates, columns=arguments.columns
    )
    traits = lineup.Traits()
    for system in systems(remarks.append):  # a bad file shows before any solve
        traits.note(system, collectives)
    root = arguments.folder.parent if arguments.folder.is_file() else arguments.folder
    told = {_listing(found, root): False}
    while True:
        contenders, options, with_own_pc = _lineup(
            arguments, found.entries[0].recorded, traits, remarks.append
        )
        news = [each for each in dict.fromkeys([*told, *remarks]) if not told.get(each)]
        display.say("\n".join(news), sys.stderr if is_json else sys.stdout)
        told |= dict.fromkeys(news, True)
        try:
            with closing(systems()) as replayed:
                results = _race(replayed, contenders, options, traits)
            break
        except _FoundIndefinite:
            traits.is_indefinite = True

    winner, norm = _winner(results), options["ksp_norm_type"]
    paste = _options_to_paste(contenders[winner], options, traits.reuses_pc) if winner else None
    if arguments.plot is not None:
        collectives.on_root(display.plot, results, arguments.folder.resolve().name, arguments.plot)
    if json_file is not None:
        collectives.on_root(json_file.write_text, _summary(results, paste, norm))
    display.say(
        _summary(results, paste, norm)
        if is_json
        else f"\n{_title(results[0], options)}\n\n{display.table(results)}\n\n{_verdict(results, paste)}"
    )
    judged = [results[winner]] if traits.obstacle_to_cg else results[:with_own_pc]
    return int(any(result.failures for result in judged))
