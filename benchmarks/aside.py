"""What PODRecycle costs over CG where there is nothing to recycle."""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.cli import display
from petsc_podrecycle.clients import GAMG
from petsc_podrecycle.sequences.contender import CG, recycling
from petsc_podrecycle.sequences.race import race
from petsc_podrecycle.sequences.system import Run, System

from .models.unrelated import unrelated

TRIALS = 10  # solves in which `auto` may still recycle; the median leaves them out


def membranes(side: int, count: int = 30) -> Run:
    """Five-point Laplacians, each on new random springs and under a new random load."""
    with ExitStack() as cleanup:
        laplacian = cleanup.enter_context(owned(PETSc.Mat().createAIJ(side**2, nnz=5)))
        for row in range(*laplacian.getOwnershipRange()):
            neighbours = [row - side, row + side, *(row + s for s in (-1, 1) if 0 <= row % side + s < side)]
            for column in (column for column in neighbours if 0 <= column < side**2):
                laplacian[row, column] = -1
            laplacian[row, row] = 4
        laplacian.assemble()
        matrix = cleanup.enter_context(owned(laplacian.copy()))
        rhs, solution, springs = (cleanup.enter_context(owned(matrix.createVecLeft())) for _ in range(3))
        random = np.random.default_rng(PETSc.COMM_WORLD.rank)
        for _ in range(count):
            laplacian.copy(matrix)
            springs.setArray(random.lognormal(-9, 2, springs.getLocalSize()))
            matrix.setDiagonal(springs, PETSc.InsertMode.ADD_VALUES)
            rhs.setArray(random.standard_normal(rhs.getLocalSize()))
            yield System(matrix, rhs, solution)


PROBLEMS: dict[str, Callable[[], Run]] = {
    "3-D solid, 36,501": unrelated,
    "2-D scalar, 30,625": lambda: membranes(175),
    "2-D scalar, 302,500": lambda: membranes(550, 20),
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name, model in PROBLEMS.items():
        for pc in ("gamg", "bjacobi", "jacobi"):
            cg, ours = race(model(), [CG, recycling("auto")], GAMG if pc == "gamg" else {"pc_type": pc})
            ratios = [own / other for own, other in zip(ours.seconds, cg.seconds)][TRIALS:]
            aside, in_all = statistics.median(ratios) - 1, ours.time / cg.time - 1
            display.say(f"{name}, {pc}: {aside:+.0%} a solve, {in_all:+.0%} with the trials")


if __name__ == "__main__":
    main()
