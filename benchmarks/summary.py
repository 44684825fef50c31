"""Tables and a plot from the results of benchmarks.peers."""

from __future__ import annotations

import json
import statistics
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from petsc_podrecycle.cli.display import markdown_table
from petsc_podrecycle.sequences.contender import Result
from petsc_podrecycle.sequences.peers import BOTH

from .peers import MODELS

Race = dict[str, Result]


def _speedup(result: Result | None, cg: Result) -> str:
    if result is None:
        return ""
    if result.failures:
        return f"{result.failures} failed"
    return "solved" if (speedup := result.speedup_over(cg)) is None else f"{speedup:.1f}"


def _lead(race: Race) -> str:
    peers = [
        r.time
        for name, r in race.items()
        if not (r.failures or "Recycled" in name or name.startswith(("auto", "pod")))
    ]
    return f"{min(peers) / race[BOTH.name].time:.2f}" if peers and BOTH.name in race else ""


def _speed_table(races: dict[tuple[str, int], Race]) -> str:
    names = list(dict.fromkeys(name for race in races.values() for name in race))[1:]
    rows = [["sequence", "ranks", "CG (s)", *names, "over the best peer"]]
    for (sequence, ranks), race in races.items():
        speedups = (_speedup(race.get(name), race["CG"]) for name in names)
        rows.append([sequence, str(ranks), f"{race['CG'].time:.1f}", *speedups, _lead(race)])
    return markdown_table(rows)


def _gain_table(races: dict[tuple[str, int], Race]) -> str:
    """Over CG with GAMG. The mean leaves out the sequences on which either failed."""
    rows, gains = [["sequence", "ranks", "first solve", "whole run"]], []
    for (sequence, ranks), race in races.items():
        cg, ours = race["CG"], race.get(BOTH.name)
        if ours is not None and (cg.failures or ours.failures):
            rows.append([sequence, str(ranks), "", f"CG failed {cg.failures} times, we {ours.failures}"])
        elif ours is not None:
            gains.append((cg.seconds[0] / ours.seconds[0], ours.speedup_over(cg)))
            rows.append([sequence, str(ranks), *(f"{gain:.1f}" for gain in gains[-1])])
    if gains:
        rows.append(["geometric mean", "", *(f"{statistics.geometric_mean(of):.1f}" for of in zip(*gains))])
    return markdown_table(rows)


def _detail_table(races: dict[tuple[str, int], Race]) -> str:
    rows = [["sequence", "iterations", "peak memory (MB)", "our worst true residual"]]
    for (sequence, ranks), race in races.items():
        shown = [race[name] for name in ("CG", "CHOLMOD", "CG, RecycledGAMG", BOTH.name) if name in race]
        if ranks == 1:
            iterations = " / ".join(str(sum(result.iterations)) for result in shown)
            memory = " / ".join(f"{result.peak_bytes / 1e6:.0f}" for result in shown)
            rows.append([sequence, iterations, memory, f"{max(shown[-1].residuals):.2e}"])
    return markdown_table(rows)


def _plot(races: dict[tuple[str, int], Race], path: Path) -> None:
    figure, lines = Figure(figsize=(13, 6), layout="constrained"), {}
    plotted = [(sequence, race) for (sequence, ranks), race in races.items() if ranks == 1]
    names = list(dict.fromkeys(name for _, race in plotted for name in race))
    for axes, (sequence, race) in zip(figure.subplots(2, 3).flat, plotted):
        for name, result in race.items():
            (lines[name],) = axes.plot(np.cumsum([0, *result.seconds]), f"C{names.index(name)}")
        axes.set(title=f"{sequence}, one rank", xlabel="systems", ylabel="cumulative seconds")
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=7)
    figure.savefig(path, dpi=80)


def main(folder: Path) -> None:
    by_norm = {
        norm: {
            (name, ranks): {entry["name"]: Result(**entry) for entry in json.loads(path.read_text())}
            for name in [*MODELS, "fracture"]
            for ranks in (1, 2)
            if (path := folder / f"{name}-{ranks}{norm}.json").exists()
        }
        for norm in ("", "-preconditioned")
    }
    found = [races for races in by_norm.values() if races]
    if not found:
        sys.exit(f"no results in {folder}: run benchmarks.peers first")
    print(*map(_speed_table, found), _gain_table(found[0]), _detail_table(found[0]), sep="\n\n")
    _plot(found[0], folder / "performance.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/bench"))
