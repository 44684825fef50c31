"""Systems of any element for the benchmarks. Every rank knows the whole mesh, and gives PETSc its rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import scipy.sparse as sp
import skfem
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.matrix.modes import null_space_of, rigid_body_modes
from petsc_podrecycle.sequences.system import System


class Elements:
    """A scalar basis, with its nodes in a banded order. `gradients` go by cell, point, node and direction."""

    def __init__(self, mesh: skfem.Mesh, element: skfem.Element, order: int) -> None:
        basis = skfem.Basis(mesh, element, intorder=order)
        cells = basis.element_dofs.T
        incidence = sp.csr_matrix(
            (np.ones(cells.size), (np.arange(len(cells)).repeat(cells.shape[1]), cells.ravel()))
        )
        nodes = reverse_cuthill_mckee((incidence.T @ incidence).tocsr(), symmetric_mode=True)
        self.cells, self.points = np.argsort(nodes)[cells], basis.doflocs.T[nodes]
        self.shapes = np.array([np.asarray(each[0]) for each in basis.basis]).transpose(1, 2, 0)
        self.gradients = np.array([each[0].grad for each in basis.basis]).transpose(2, 3, 0, 1)
        self.volumes, self.centres = basis.dx, self.points[self.cells].mean(axis=1)

    def integrate(self, left: Array, right: Array) -> Array:
        """∫ leftᵀ right over each cell. Both go by cell, point, component and unknown."""
        count, unknowns = len(left), left.shape[-1]
        weighted = (left * self.volumes[:, :, None, None]).reshape(count, -1, unknowns)
        return weighted.swapaxes(1, 2) @ right.reshape(count, -1, unknowns)

    def strains(self) -> Array:
        """By cell, point, the d² components of the strain, and unknown."""
        dimension = self.points.shape[1]
        full = np.einsum("eqnj,ik->eqijnk", self.gradients, np.eye(dimension))
        return ((full + full.swapaxes(2, 3)) / 2).reshape(*self.volumes.shape, dimension**2, -1)


class Assembly:
    """`held` marks the unknowns that stay zero, by node and component."""

    def __init__(self, cells: Array, held: Array, cleanup: ExitStack) -> None:
        (nodes, size), comm = held.shape, PETSc.COMM_WORLD
        self._cells, self._held = cells, held
        self.own = slice(*(nodes * (comm.rank + end) // comm.size for end in (0, 1)))
        pairs, self._block_of_pair = np.unique(
            (cells[:, :, None] * nodes + cells[:, None, :]).ravel(), return_inverse=True
        )
        self._rows, self._columns = np.divmod(pairs, nodes)
        starts = np.searchsorted(self._rows, np.arange(self.own.start, self.own.stop + 1))
        self._blocks = slice(starts[0], starts[-1])
        self._pattern = [
            each.astype(PETSc.IntType) for each in (starts - starts[0], self._columns[self._blocks])
        ]
        ones = np.ones((starts[-1] - starts[0], size, size))
        rows = sp.bsr_matrix((ones, *self._pattern[::-1]), (size * (len(starts) - 1), size * nodes)).tocsr()
        pattern = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
        matrix = cleanup.enter_context(owned(PETSc.Mat().createAIJ((rows.shape,) * 2, size, csr=pattern)))
        self.system = System(matrix, *(cleanup.enter_context(owned(each)) for each in matrix.createVecs()))

    def set_matrix(self, by_cell: Array) -> None:
        size, count = self._held.shape[1], self._cells.shape[1]
        entries = by_cell.reshape(-1, count, size, count, size)
        blocks = np.empty((len(self._rows), size, size))
        for i, j in np.ndindex(size, size):
            blocks[:, i, j] = np.bincount(self._block_of_pair, entries[:, :, i, :, j].ravel(), len(blocks))
        is_held = self._held[self._rows][:, :, None] | self._held[self._columns][:, None, :]
        blocks[is_held & ~((self._rows == self._columns)[:, None, None] & np.eye(size, dtype=bool))] = 0
        self.system.matrix.setValuesBlockedCSR(*self._pattern, blocks[self._blocks])
        self.system.matrix.assemble()

    def at_nodes(self, by_cell: Array) -> Array:
        forces = np.zeros(self._held.shape)
        np.add.at(forces, self._cells, by_cell.reshape(*self._cells.shape, -1))
        return forces

    def loaded(self, forces: Array) -> System:
        self.system.rhs.array[:] = np.where(self._held, 0, forces)[self.own].ravel()
        return self.system

    def answer(self) -> Array:
        parts = PETSc.COMM_WORLD.tompi4py().allgather(self.system.solution.array_r.real)
        return np.concatenate(parts).reshape(self._held.shape)


@contextmanager
def assembly(cells: Array, points: Array, held: Array) -> Iterator[Assembly]:
    """With the rigid-body modes attached."""
    with ExitStack() as cleanup:
        result = Assembly(cells, held, cleanup)
        matrix = result.system.matrix
        modes = rigid_body_modes(points[result.own], matrix, Collectives(PETSc.COMM_WORLD.tompi4py()))
        if modes is not None:
            matrix.setNearNullSpace(null_space_of(modes, matrix, cleanup))
        yield result
