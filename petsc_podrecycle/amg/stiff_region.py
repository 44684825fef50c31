"""An exact solve on the nodes whose error the cycle C leaves, as in stiff contact, ties and cut cells.

With R the inverse of A on those rows, z = R r + (I − R A) C (I − A R) r. That is positive definite if C is.
Where the solver needs no symmetry, z = R r + (I − R A) C r takes as few steps, at one solve for two.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import roll_call
from ..backend.owned import owned
from ..backend.vectors import view_of
from ..direct.solver import DirectSolver
from ..matrix.symmetric_blocks import SymmetricBlocks

Cycle = Callable[[Array, Array], None]

# A random error with d e² = 1 gets so many cycles, in each of two runs. Where the mean of d e² then stays
# above LEFT, the cycle does not work.
CYCLES, RUNS, LEFT = 4, 2, 0.03
STUCK = 0.2  # some node must keep so much, or the others are the tail of an error that does fall
MOST_NODES = 0.25  # share from which the region is no surface, and its factor nearly that of the whole
# A stiff zone can lock the coarse space, which leaves a smooth error far around. Its own nodes then stand out
# by so much more: test_a_stiff_zone_that_moves_…
STANDING_OUT = 100


def find_stiff_nodes(fine: SymmetricBlocks, cycle: Cycle) -> tuple[Array, Array] | None:
    """Marks them, and the region around them. Two or three cycles show that there are none. Collective."""
    sizes, random = abs(fine.main_diagonal).ravel(), np.random.default_rng(fine.comm.rank)
    image, step = np.empty((2, len(sizes)))
    left, mean = np.zeros(fine.nodes), np.full(fine.size, 1 / fine.size)
    for run in range(RUNS):
        error = (12 / sizes) ** 0.5 * (random.random(len(sizes)) - 0.5)
        for number in range(CYCLES):
            fine.multiply(error, image)
            cycle(image, step)
            error -= step
            own = (sizes * error**2).reshape(-1, fine.size) @ mean
            if not run and number and not fine.collectives.sum((own > STUCK).any())[0]:
                return None
        left += own / RUNS
    for least in (LEFT, STANDING_OUT * LEFT):
        region = _with_neighbours(fine, left > least)
        total, nodes = fine.collectives.sum(np.count_nonzero(region), fine.nodes)
        if 0 < total <= MOST_NODES * nodes:
            return left > least, region
    return None


def _with_neighbours(fine: SymmetricBlocks, marks: Array) -> Array:
    near, lower, coupling, result = fine.padded_vector(), fine.lower, fine.coupling, marks.copy()
    near[: fine.nodes, 0] = marks
    fine.update_ghosts(near)
    marks, rows = near[:, 0] > 0, lower.row_of_each
    for ends, others in (
        (rows, lower.columns),
        (lower.columns, rows),
        (coupling.row_of_each, coupling.columns),
    ):
        result[ends[marks[others]]] = True
    return result


class StiffRegion:
    """`matrix` is the one that `fine` holds, but for the columns of lone rows. Collective.

    It raises NoFactor if `factor` does.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        is_stiff: Array,
        is_lone: Array,
        factor: Callable[[PETSc.Mat], DirectSolver],
        cleanup: ExitStack,
    ) -> None:
        """Both arrays mark rows."""
        comm, first = matrix.getComm(), matrix.getOwnershipRange()[0]
        self._rows, self._comm = np.flatnonzero(is_stiff & ~is_lone), comm
        with ExitStack() as once:

            def numbered(rows: Array, start: int) -> PETSc.IS:
                numbers = (start + rows).astype(PETSc.IntType)
                roll_call(comm)
                return once.enter_context(owned(PETSc.IS().createGeneral(numbers, comm)))

            self._strip = cleanup.enter_context(owned(csr.chosen_rows(matrix, self._rows)))
            self._strip.diagonalScale(None, once.enter_context(view_of(1.0 * ~is_lone, comm)))
            kept = numbered(np.arange(len(self._rows)), self._strip.getOwnershipRange()[0])
            square = once.enter_context(owned(self._strip.createSubMatrix(kept, numbered(self._rows, first))))
            self._solver = factor(square)
        self.total, self.analysis = self._strip.getSize()[0], self._solver.analysis
        self._whole, self._part, self._found = np.zeros(len(is_lone)), *np.zeros((2, len(self._rows)))
        self._vectors = [
            cleanup.enter_context(view_of(each, comm)) for each in (self._whole, self._part, self._found)
        ]

    def apply(self, cycle: Cycle, residual: Array, result: Array, before: bool, after: bool) -> None:
        """The solve `before` the cycle is the transpose of the one `after` it."""
        whole, part, found = self._vectors
        if before:
            self._part[:] = residual[self._rows]
            self._solver.solve(part, found, transposed=True)
            self._strip.multTranspose(found, whole)
            np.subtract(residual, self._whole, out=self._whole)
            cycle(self._whole, result)
        else:
            cycle(residual, result)
        if after:
            self._whole[:] = result
            self._strip.mult(whole, part)
            np.subtract(residual[self._rows], self._part, out=self._part)
            self._solver.solve(part, found)  # R (r − A z) makes up for the R r that z lacks
        result[self._rows] += self._found
