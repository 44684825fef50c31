"""What each part of `auto` buys: iterations and time with that part changed, over those with all."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle import PODRecycle, RecycledGAMG
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.cli import display
from petsc_podrecycle.policy import mix
from petsc_podrecycle.truncation import compression

from .peers import MODELS

SEQUENCES = ["ibeam", "contact", "topology", "moving_load", "phase_field", "tetrahedra", "rubber", "shell"]


def _mixed(change: Callable[[mix.Mix], mix.Mix]) -> AbstractContextManager[Any]:
    return patch.object(compression, "choose_mix", lambda *given: change(mix.choose_mix(*given)))


VARIANTS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "all": nullcontext,
    "one solution": lambda: _mixed(lambda m: m._replace(size=m.size - m.solutions + 1, solutions=1)),
    "no modes": lambda: _mixed(lambda m: mix.Mix(m.solutions, m.solutions, 0)),
    "slow modes for POD's": lambda: _mixed(lambda m: m._replace(slow_modes=m.size - m.solutions)),
    "POD for the slow modes": lambda: _mixed(lambda m: m._replace(slow_modes=0)),
}


def _solver(pc: str, cleanup: ExitStack, **options: Any) -> PETSc.KSP:
    ksp = cleanup.enter_context(owned(PETSc.KSP().createPython(PODRecycle(**options))))
    ksp.setTolerances(rtol=1e-6)
    ksp.getPC().setType(pc)
    if pc == "python":
        ksp.getPC().setPythonContext(RecycledGAMG(factor="never"))
    return ksp


def measure(name: str, given: argparse.Namespace) -> list[str]:
    """Another solver's answers lead to the next system, since each variant would know its own errors."""
    totals = np.zeros((len(VARIANTS), 2))
    with ExitStack() as cleanup:
        solvers = [_solver(given.pc, cleanup, keep=given.keep) for _ in VARIANTS]
        leader = _solver("python", cleanup, keep=5)
        for system in MODELS[name](given.size, count=given.systems):
            for ksp, variant, total in zip(solvers, VARIANTS.values(), totals):
                ksp.setOperators(system.matrix)
                with variant():
                    start = time.perf_counter()
                    ksp.solve(system.rhs, system.solution)
                    total += ksp.getIterationNumber(), time.perf_counter() - start
            leader.setOperators(system.matrix)
            leader.solve(system.rhs, system.solution)
    return [name, *(f"{iterations:.2f} / {seconds:.2f}" for iterations, seconds in totals[1:] / totals[0])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", nargs="+", choices=MODELS, default=SEQUENCES)
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument("--systems", type=int, default=25)
    parser.add_argument("--pc", default="python", help="a PC type; RecycledGAMG by default")
    parser.add_argument("--keep", type=int)
    given = parser.parse_args()
    rows = [measure(name, given) for name in given.sequences]
    display.say(display.markdown_table([["sequence", *list(VARIANTS)[1:]], *rows]))


if __name__ == "__main__":
    main()
