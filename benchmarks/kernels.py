"""Each kernel of RecycledGAMG against the machine's memory bandwidth. Run it on one rank."""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.backend.csr import local_rows
from petsc_podrecycle.cli.display import markdown_table
from petsc_podrecycle.matrix.program import Program
from petsc_podrecycle.preconditioner.recycled import multigrid_of

from .bricks import BRICKS
from .peers import MODELS

SEQUENCES = MODELS | BRICKS
COLUMNS = 24


def seconds(action: Callable[[], object], before: Callable[[], object]) -> float:
    times = []
    for _ in range(9):
        before()
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequence", choices=SEQUENCES, default="ibeam")
    parser.add_argument("--size", type=float, default=1.0)
    arguments = parser.parse_args()
    large = np.ones(2**25)

    def stream() -> object:
        """Reads 268 MB, which also empties the caches."""
        return large @ large

    bandwidth = large.nbytes / seconds(stream, stream)
    with closing(SEQUENCES[arguments.sequence](arguments.size)) as run:
        system = next(run)
        pc = PETSc.PC().createPython(RecycledGAMG(factor="never"))
        pc.setOperators(system.matrix)
        pc.setUp()
        cycle = multigrid_of(pc).selector.methods["multigrid"].cycle
        half, smoother, interpolation = cycle.levels[0]
        x, y = np.ones((2, system.rhs.getLocalSize()))
        block, images = (np.ones((len(x), COLUMNS), order="F") for _ in range(2))
        entries, lower, vector = system.matrix.getInfo()["nz_used"], half.lower, x.nbytes
        singles, doubles = (
            lower.columns.nbytes + part.nbytes + half.diagonal.nbytes
            for part in (lower.singles, lower.doubles)
        )
        interpolating = interpolation.entries * (4 + 4 / half.size / interpolation.prolongator.width) + vector

        diagonal = half.main_diagonal.flatten()

        def load() -> None:
            with local_rows(system.matrix) as rows:
                half.load(rows, diagonal)

        program = partial(Program, collectives=half.collectives)
        kernels = {
            "PETSc's MatMult": (
                lambda: system.matrix.mult(system.rhs, system.solution),
                12 * entries + 2 * vector,
            ),
            "A p": (lambda: half.multiply(x, y), doubles + 2 * vector),
            f"A Y, {COLUMNS} columns": (
                lambda: half.multiply_block(block, images),
                6 * doubles + 2 * block.nbytes,
            ),
            "both sweeps": (program(smoother.steps(x, y)), 2 * singles + 7 * vector),
            "restriction": (program(interpolation.restriction_steps(smoother.residual)), interpolating),
            "interpolation": (program(interpolation.interpolation_steps(smoother.correction)), interpolating),
            "copy and check of a new matrix": (load, 12 * entries + 2 * doubles + singles),
            "Galerkin product": (lambda: interpolation.update(None), doubles + interpolating),
        }
        rows = [["kernel", "ms", "GB/s", "of the bandwidth"]]
        for name, (action, size) in kernels.items():
            taken = seconds(action, stream)
            rows.append(
                [name, f"{1e3 * taken:.2f}", f"{size / taken / 1e9:.1f}", f"{size / taken / bandwidth:.0%}"]
            )
        pc.destroy()
    print(f"{len(x):,} unknowns, from cold caches; one core reads {bandwidth / 1e9:.1f} GB/s")
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
