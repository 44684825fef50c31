"""podrecycle compare"""

from __future__ import annotations

import json
import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..clients import GAMG
from ..sequences.discovery import find_systems
from ..sequences.race import CG, Contender, Result, race, recycling
from ..sequences.replay import replay
from ..settings import PREFIX
from . import display

WORTH_SWITCHING = 1.05


def _contenders(presets: list[str] | None, options: Mapping[str, Any]) -> list[Contender]:
    if presets is None and PREFIX + "preset" in options:
        presets = [options[PREFIX + "preset"]]
    if presets is not None or PREFIX + "pc_refresh" in options:
        return [CG, *(recycling(preset, preset=preset) for preset in presets or ["auto"])]
    return [CG, recycling("auto"), recycling("auto, pc_refresh auto", pc_refresh="auto")]


def _options_to_paste(
    contenders: Sequence[Contender], results: Sequence[Result], options: Mapping[str, Any]
) -> str | None:
    """Those of the fastest solver that never failed; None if CG is as good."""
    times = [math.inf if result.failures else result.time for result in results]
    times[0] /= WORTH_SWITCHING
    best = times.index(min(times))
    if best == 0:
        return None
    preconditioner = GAMG if options.get("pc_type", "gamg") == "gamg" else {}
    chosen = {**contenders[best].options, **preconditioner, **options, **contenders[best].options}
    return " ".join(
        f"-{name}" if value in (None, "") else f"-{name} {value}" for name, value in chosen.items()
    )


def _summary(results: Sequence[Result], paste: str | None) -> str:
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
    return json.dumps(
        {
            "systems": len(results[0].seconds),
            "ranks": PETSc.COMM_WORLD.size,
            "solvers": solvers,
            "recommended_options": paste,
        },
        indent=1,
    )


def _verdict(results: Sequence[Result], paste: str | None) -> str:
    if paste is not None:
        return f"PODRecycle is better here. Use these options (a C program also needs -python):\n  {paste}"
    if results[0].failures:
        return "No solver converged on every system. Add -ksp_converged_reason to see why."
    return "CG is better here."


def run(arguments: Namespace) -> int:
    collectives, options = Collectives(PETSc.COMM_WORLD.tompi4py()), PETSc.Options().getAll()
    json_file = None if arguments.json in (None, "-") else Path(arguments.json)
    if json_file is not None:
        collectives.on_root(display.require_writable, json_file)
    if arguments.plot is not None:
        collectives.on_root(display.require_plottable, arguments.plot)
    entries = collectives.on_root(find_systems, arguments.folder, arguments.matrices, arguments.rhs)
    total = sum(1 for _ in replay(entries, arguments.block_size))  # a bad file shows before any solve

    contenders = _contenders(arguments.presets, options)
    results = race(replay(entries, arguments.block_size), contenders, options, display.progress(total))
    paste = _options_to_paste(contenders, results, options)
    if arguments.plot is not None:
        collectives.on_root(display.plot, results, arguments.folder.resolve().name, arguments.plot)
    if json_file is not None:
        collectives.on_root(json_file.write_text, _summary(results, paste))
    is_json = arguments.json == "-"
    display.say(
        _summary(results, paste) if is_json else f"\n{display.table(results)}\n\n{_verdict(results, paste)}"
    )
    return int(any(result.failures for result in results))
