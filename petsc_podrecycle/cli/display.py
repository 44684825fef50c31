"""Progress, tables and plots of a race. Only rank 0 shows anything."""

from __future__ import annotations

import importlib.util
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..sequences.contender import Result


def say(text: str = "", file: TextIO | None = None) -> None:
    if PETSc.COMM_WORLD.rank == 0:
        print(text, file=file, flush=True)


def on_root(action: Callable[..., object], *arguments: object) -> None:
    Collectives(PETSc.COMM_WORLD.tompi4py()).on_root(action, *arguments)


def progress(total: int) -> Callable[[list[Result]], None]:
    def show(results: list[Result]) -> None:
        if PETSc.COMM_WORLD.rank == 0:
            done = max(len(result.seconds) for result in results)
            running = [result for result in results if len(result.seconds) == done]
            counts = ", ".join(f"{result.name} {result.iterations[-1]:3d}" for result in running)
            print(
                f"system {done:3d} of {total}, iterations: {counts}",
                file=sys.stderr,
                flush=True,
            )

    return show


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the heading. Padded, so that it reads well in a terminal too."""
    widths = [max(3, *map(len, column)) for column in zip(*rows)]
    lines = [
        [row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))]
        for row in rows
    ]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def table(results: Sequence[Result]) -> str:
    """Speed-ups are over the first result, unless that failed. A partial figure is left blank."""
    rows = [
        [
            "solver",
            "iterations",
            "matvecs",
            "PC applies",
            "time (s)",
            "speed-up",
            "memory (MB)",
            "worst true residual",
        ]
    ]
    systems = max(len(result.seconds) for result in results)
    for result in results:
        failed = f"{result.failures} failed" * bool(result.failures)
        if len(result.seconds) < systems:
            rows.append([f"{result.name} (dropped after {len(result.seconds)})", *[""] * 4, failed, "", ""])
            continue
        speedup = result.speedup_over(results[0])
        counts = (result.iterations, result.matvecs, result.pc_applications)
        rows.append(
            [
                result.name,
                *(str(sum(count)) * (len(count) == systems) for count in counts),
                f"{result.time:.2f}",
                failed if speedup is None else f"{speedup:.2f}x",
                "" if math.isnan(result.peak_bytes) else f"{result.peak_bytes / 1e6:.0f}",
                f"{max(result.residuals):.2e}",
            ]
        )
    return markdown_table(rows)


def require_writable(path: Path) -> None:
    """Fail before the race rather than after it."""
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise OSError(f"{path}: cannot write a file there")


def require_plottable(path: Path) -> None:
    require_writable(path)
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("a plot needs matplotlib; install this project with its extra [demo]")
    kinds = importlib.import_module("matplotlib.figure").Figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise ValueError(f"{path}: a plot's name must end in one of {', '.join(kinds)}")


def plot(results: Sequence[Result], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), constrained_layout=True)
    left, right = figure.subplots(1, 2)
    for result in results:
        systems = np.arange(1, len(result.seconds) + 1)
        left.plot(systems, result.iterations, ".-", linewidth=1)
        right.plot(systems, np.cumsum(result.seconds), label=result.name)
    left.set(xlabel="system", ylabel="iterations", ylim=(0, None))
    right.set(xlabel="system", ylabel="cumulative time with set-up (s)", ylim=(0, None))
    right.legend()
    figure.suptitle(title)
    figure.savefig(path, dpi=110)
