"""The table and the plot of docs/performance.md, from the results of benchmarks.peers."""

from __future__ import annotations

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from petsc_podrecycle.cli.display import markdown_table
from petsc_podrecycle.sequences.race import Result

from .peers import MODELS, contenders


def _cell(result: Result | None, cg: Result) -> str:
    if result is None:
        return ""
    return f"{result.failures} failed" if result.failures else f"{result.speedup_over(cg):.2f}"


def main(folder: Path) -> None:
    runs = {
        (name, ranks): {entry["name"]: Result(**entry) for entry in json.loads(path.read_text())}
        for name in [*MODELS, "fracture"]
        for ranks in (1, 2)
        if (path := folder / f"{name}-{ranks}.json").exists()
    }
    if not runs:
        sys.exit(f"no results in {folder}: run benchmarks.peers first")
    names = [contender.name for contender in contenders("", None)][1:]
    rows = [["sequence", "ranks", "CG (s)", *names]]
    details = [["sequence", "solver", "PC applies", "memory (MB)", "worst true residual"]]
    for (name, ranks), run in runs.items():
        rows.append(
            [name, str(ranks), f"{run['CG'].time:.1f}", *(_cell(run.get(n), run["CG"]) for n in names)]
        )
        shown = [run[solver] for solver in ("CG", "MUMPS", "pod", "auto") if solver in run]
        ours = [result for result in run.values() if result.name.startswith(("auto", "pod"))]
        if ranks == 1:
            details.append(
                [
                    name,
                    " / ".join(r.name for r in shown),
                    " / ".join(str(sum(r.pc_applications)) for r in shown),
                    " / ".join(f"{r.peak_bytes / 1e6:.0f}" for r in shown),
                    f"{max(max(r.residuals) for r in ours):.2e}" if ours else "",
                ]
            )
    print(markdown_table(rows), markdown_table(details), sep="\n\n")

    figure = Figure(figsize=(14, 6), layout="constrained")
    most = max(ranks for _, ranks in runs)
    plotted = [(name, run) for (name, ranks), run in runs.items() if ranks == most]
    lines = {}
    for axes, (name, run) in zip(figure.subplots(2, 4).flat, plotted):
        for colour, solver in enumerate(("CG", "MUMPS", "pod", "auto", "auto, pc_refresh auto")):
            if solver in run:
                (lines[solver],) = axes.plot(np.cumsum([0, *run[solver].seconds]), f"C{colour}")
        axes.set(title=f"{name}, {most} ranks", xlabel="systems", ylabel="cumulative seconds")
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=5)
    figure.savefig(folder / "performance.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/bench"))
