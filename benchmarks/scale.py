"""Race the solvers on one model at several sizes."""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from contextlib import closing
from functools import partial

from petsc4py import PETSc

from petsc_podrecycle.cli import display
from petsc_podrecycle.sequences.system import Run

from .peers import MODELS, add_protocol_flags, race_model


def _unknowns(model: Callable[[], Run]) -> int:
    with closing(model()) as run:
        return int(next(run).rhs.getSize())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequence", choices=MODELS, default="ibeam")
    parser.add_argument(
        "--sizes", type=float, nargs="+", default=[1, 2.3], help="2.3 gives ten times the unknowns"
    )
    parser.add_argument("--systems", type=int, default=15)
    add_protocol_flags(parser)
    arguments = parser.parse_args()
    for size in arguments.sizes:
        model = partial(MODELS[arguments.sequence], size, count=arguments.systems)
        display.say(f"\n{_unknowns(model):,} unknowns, ranks: {PETSc.COMM_WORLD.size}")
        results = race_model(arguments.sequence, model, arguments)
        display.say(display.table(results))
        late = (f"{result.name} {statistics.mean(result.seconds[-6:]):.2f}" for result in results)
        display.say("Seconds a system over the last six: " + "; ".join(late))


if __name__ == "__main__":
    main()
