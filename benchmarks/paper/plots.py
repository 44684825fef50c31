"""The six figures, from the saved numbers."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from .methods import METHODS, OUTPUT_TOLERANCES, WITH_OUTPUT_METRIC

COSTS = ("matvecs", "PC applications", "seconds")
MARKERS = "osv^<>DPX"
Numbers = dict[str, dict[str, Any]]


def _style(name: str) -> dict[str, Any]:
    index = list(METHODS).index(name.removesuffix(" CtC"))
    line = "--" if name.endswith("CtC") else "-"
    return {
        "label": name,
        "color": f"C{index}",
        "marker": MARKERS[index],
        "linestyle": line,
        "fillstyle": "none",
    }


def _label_plainly(axis: Any) -> None:
    """A logarithmic axis with ticks such as 20, 50, 100."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 6 * low else MaxNLocator(6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def _cost_figure(curves: dict[str, dict[str, tuple[Any, Any]]], label: str, path: Path) -> None:
    figure = Figure(figsize=(12, 3.5 * len(curves)), layout="constrained")
    figure.get_layout_engine().set(hspace=0.1, wspace=0.06)
    for row, (problem, methods) in zip(figure.subplots(len(curves), 3, squeeze=False), curves.items()):
        for column, axes in enumerate(row):
            for name, (tolerances, costs) in methods.items():
                axes.semilogx(
                    tolerances, [cost[column] if cost else np.nan for cost in costs], **_style(name)
                )
            axes.set(xlabel=label, ylabel=f"{COSTS[column]} per system", title=problem, yscale="log")
            axes.invert_xaxis()
            _label_plainly(axes.yaxis)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=80)


def draw(numbers: Numbers, folder: Path) -> None:
    runs = {
        name: sorted(found["runs"].values(), key=lambda run: run["tolerance"])
        for name, found in numbers.items()
    }

    def against_tolerance(names: list[str]) -> dict[str, dict[str, tuple[Any, Any]]]:
        return {
            problem: {
                name: ([run["tolerance"] for run in each], [run["costs"][name] for run in each])
                for name in names
            }
            for problem, each in runs.items()
        }

    _cost_figure(
        against_tolerance([name for name in METHODS if name != "POD(5,95) stg1"]),
        "tolerance",
        folder / "methods.png",
    )
    _cost_figure(against_tolerance(list(WITH_OUTPUT_METRIC)), "tolerance", folder / "inner.png")
    shown = [
        "No truncation",
        "DF(100,0)",
        *(name + metric for name in WITH_OUTPUT_METRIC for metric in ("", " CtC")),
    ]
    outputs = {
        problem: {name: (OUTPUT_TOLERANCES, each[0]["output_costs"][name]) for name in shown}
        for problem, each in runs.items()
    }
    _cost_figure(outputs, "relative output error", folder / "output.png")

    figure = Figure(figsize=(7, 3.3), layout="constrained")
    axes = figure.subplots()
    for problem, each in runs.items():
        axes.semilogy(np.arange(len(each[0]["conditions"])) + 2, each[0]["conditions"], ".-", label=problem)
    axes.set(xlabel="system", ylabel="condition number of YᵀAY", ylim=(1, None))
    axes.legend()
    figure.savefig(folder / "condition.png", dpi=80)

    figure = Figure(figsize=(9, 3.5 * len(numbers)), layout="constrained")
    figure.get_layout_engine().set(hspace=0.1)
    for (left, right), (problem, found) in zip(
        figure.subplots(len(numbers), 2, squeeze=False), numbers.items()
    ):
        weights = found["weights"]
        for marker, name in zip(MARKERS, weights["residuals"]):
            left.semilogy(
                weights["sizes"], weights["residuals"][name], marker=marker, fillstyle="none", label=name
            )
            right.plot(weights["sizes"], weights["iterations"][name], marker=marker, fillstyle="none")
        left.set(xlabel="POD vectors kept", ylabel="relative residual before stage 3", title=problem)
        right.set(xlabel="POD vectors kept", ylabel="stage-3 iterations", title=problem)
        left.legend()
        _label_plainly(left.yaxis)
    figure.savefig(folder / "weights.png", dpi=80)

    if weights := numbers.get("pancake", {}).get("output_weights"):
        figure = Figure(figsize=(5, 3.5), layout="constrained")
        axes = figure.subplots()
        for marker, (name, counts) in zip(MARKERS, weights["iterations"].items()):
            axes.plot(weights["sizes"], counts, marker=marker, fillstyle="none", label=name)
        axes.set(xlabel="POD vectors kept", ylabel="iterations to an output error of 1e-6", title="pancake")
        axes.legend()
        figure.savefig(folder / "output_weights.png", dpi=80)
