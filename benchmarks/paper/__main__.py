"""Run the paper's six experiments, and write their plots and numbers."""

from __future__ import annotations

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (some builds need it loaded before PETSc)
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from petsc_podrecycle.cli.display import on_root, say
from petsc_podrecycle.models.ibeam import twisted_beam

from ..models.pancake import pancake
from .methods import compare_methods
from .plots import draw
from .sequence import StoredSequence
from .weights import compare_output_weights, compare_weights

# The model; the paper's tolerances as digits, tightest first; and its settings for the POD(5,95) methods.
PROBLEMS: dict[str, tuple[Any, list[float], dict[str, Any]]] = {
    "pancake": (pancake, [6, 1, 3, 2, 4, 5], {}),
    "ibeam": (twisted_beam, [3, 0.5, 2, 1, 1.5, 2.5], {"stage2_tol": 1e-4, "inner_tol": 1e-2}),
}


def _show_progress(title: str, total: int, done: int) -> None:
    if done % 10 == 0 or done == total:
        say(f"{title}: system {done} of {total}")


def _run(problem: str, path: Path, size: float, quick: bool) -> None:
    """Saves after each part, and skips the parts that `path` already holds."""
    model, all_digits, common = PROBLEMS[problem]
    model = partial(model, 0.2, 11) if quick else partial(model, size)
    if quick:
        all_digits, common = all_digits[:2], {**common, "max_vectors": 40}
    numbers = json.loads(path.read_text()) if path.exists() else {"runs": {}}
    missing = [digits for digits in all_digits if str(digits) not in numbers["runs"]]
    if not missing and "weights" in numbers:
        return
    say(f"{problem}: building the sequence")
    sequence = StoredSequence(model())
    numbers |= {
        "unknowns": sequence.matrix.getSize()[0],
        "systems": len(sequence),
        "ranks": PETSc.COMM_WORLD.size,
    }
    if "weights" not in numbers:
        sizes = [5, 20] if quick else [5, 10, 20, 40, 60, 80, 100]
        numbers["weights"] = compare_weights(sequence, sizes)
        if problem == "pancake":  # as in the paper
            numbers["output_weights"] = compare_output_weights(sequence, sizes)
    for digits in missing:
        progress = partial(_show_progress, f"{problem}, tolerance 1e-{digits}", len(sequence))
        numbers["runs"][str(digits)] = compare_methods(
            sequence, 10.0**-digits, common, digits == all_digits[0], progress
        )
        on_root(path.write_text, json.dumps(numbers))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small meshes, 11 systems, two tolerances")
    parser.add_argument("--size", type=float, default=1.0, help="scale the cells along each edge")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--output", type=Path, help="an interrupted run goes on from what this folder holds")
    arguments = parser.parse_args()
    folder = arguments.output or Path(f"build/paper-{'quick' if arguments.quick else arguments.size}")
    folder.mkdir(parents=True, exist_ok=True)
    PETSc.Log.begin()
    paths = {problem: folder / f"{problem}.json" for problem in arguments.problems}
    with threadpool_limits(1, "blas"):
        for problem, path in paths.items():
            _run(problem, path, arguments.size, arguments.quick)
    on_root(lambda: draw({problem: json.loads(path.read_text()) for problem, path in paths.items()}, folder))
    say(f"Plots and numbers are in {folder}")


main()
