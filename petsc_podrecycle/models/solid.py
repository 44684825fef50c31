"""Trilinear hexahedral solids, discretised by scikit-fem and assembled into a distributed Mat."""

from __future__ import annotations

import numpy as np
import skfem
from petsc4py import PETSc

from ..backend.arrays import Array
from ..sequences.system import System


def voxel_mesh(x: Array, y: Array, z: Array, filled: Array | None = None) -> tuple[Array, Array]:
    """Points and cells of the filled boxes of a tensor grid, numbered with z fastest."""
    grid = np.stack(np.meshgrid(x, y, z, indexing="ij"), axis=-1)
    if filled is None:
        filled = np.ones((len(x) - 1, len(y) - 1, len(z) - 1), bool)
    corners = np.argwhere(filled)[:, None, :] + skfem.ElementHex1.doflocs.astype(int)
    grid_nodes = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), grid.shape[:3])
    used, cells = np.unique(grid_nodes, return_inverse=True)
    return grid.reshape(-1, 3)[used], cells.reshape(-1, 8)


def lame(young: float, poisson: float) -> tuple[float, float]:
    """λ and μ."""
    return young * poisson / ((1 + poisson) * (1 - 2 * poisson)), young / (2 * (1 + poisson))


class Solid:
    """Every rank knows the mesh, owns a run of its nodes and integrates the cells that touch them.

    `fixed` marks the (node, component) pairs held at zero. `links` are extra two-node elements.
    Element arrays have the shape (element, node, component[, node, component]).
    """

    def __init__(
        self, points: Array, cells: Array, fixed: Array, comm: PETSc.Comm, links: Array | None = None
    ) -> None:
        self.points, self.fixed = points, fixed
        self.first, self.last = (len(points) * (comm.rank + end) // comm.size for end in (0, 1))
        self.cell_numbers = np.flatnonzero(self.owns(cells).any(axis=1))
        self.cells = cells[self.cell_numbers]
        links = np.empty((0, 2), int) if links is None else links
        self.link_numbers = np.flatnonzero(self.owns(links).any(axis=1))
        self.links = links[self.link_numbers]

        mesh = skfem.MeshHex(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))
        basis = skfem.Basis(mesh, skfem.ElementHex1(), intorder=3, elements=self.cell_numbers)
        # (cell, quadrature point, node[, direction])
        self.shapes = np.array([np.asarray(f[0]) for f in basis.basis]).transpose(1, 2, 0).copy()
        self.gradients = np.array([f[0].grad for f in basis.basis]).transpose(2, 3, 0, 1).copy()
        self.volumes = basis.dx

        self._create_system(comm)
        self._nodes = np.unique(np.concatenate([self.cells.ravel(), self.links.ravel()]))
        wanted = PETSc.IS().createBlock(3, self._nodes.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._nearby = PETSc.Vec().createSeq(3 * len(self._nodes), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self.system.solution, wanted, self._nearby, None)
        wanted.destroy()

    def owns(self, nodes: Array) -> Array:
        return (self.first <= nodes) & (nodes < self.last)

    def _create_system(self, comm: PETSc.Comm) -> None:
        total, owned = len(self.points), self.last - self.first
        pairs = np.concatenate(
            [(e[:, :, None] * total + e[:, None, :]).ravel() for e in (self.cells, self.links)]
        )
        pairs, self._block_of_pair = np.unique(pairs, return_inverse=True)
        self._block_count = len(pairs)
        self._owned_blocks = self.owns(pairs // total)
        self._rows, self._columns = np.divmod(pairs[self._owned_blocks], total)
        starts = np.searchsorted(self._rows, np.arange(self.first, self.last + 1))
        self._pattern = starts.astype(PETSc.IntType), self._columns.astype(PETSc.IntType)

        sizes = (3 * owned, 3 * total)
        local = np.add.reduceat(self.owns(self._columns).astype(int), starts[:-1])
        counts = [np.repeat(3 * c, 3).astype(PETSc.IntType) for c in (local, np.diff(starts) - local)]
        matrix = PETSc.Mat().createAIJ((sizes, sizes), bsize=3, comm=comm)
        matrix.setPreallocationNNZ(counts)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        coordinates = matrix.createVecRight()
        coordinates.array[:] = self.points[self.first : self.last].ravel()
        rigid_body_modes = PETSc.NullSpace().createRigidBody(coordinates)
        matrix.setNearNullSpace(rigid_body_modes)
        rigid_body_modes.destroy()
        self.system = System(matrix, matrix.createVecLeft(), coordinates)

    def set_matrix(self, cell_matrices: Array, link_matrices: Array | None = None) -> None:
        """Refill the matrix in place. A fixed unknown keeps only its diagonal entry."""
        parts = [cell_matrices] if link_matrices is None else [cell_matrices, link_matrices]
        blocks = np.empty((len(self._rows), 3, 3))
        for i, j in np.ndindex(3, 3):
            entries = np.concatenate([part[:, :, i, :, j].ravel() for part in parts])
            summed = np.bincount(self._block_of_pair, entries, self._block_count)
            blocks[:, i, j] = summed[self._owned_blocks]
        held = self.fixed[self._rows][:, :, None] | self.fixed[self._columns][:, None, :]
        diagonal = (self._rows == self._columns)[:, None, None] & np.eye(3, dtype=bool)
        blocks[held & ~diagonal] = 0
        self.system.matrix.setValuesBlockedCSR(*self._pattern, blocks)
        self.system.matrix.assemble()

    def sum_at_nodes(self, elements: Array, vectors: Array) -> Array:
        """Add element vectors into a nodal field, which is complete at the owned nodes."""
        nodes, total = elements.ravel(), len(self.points)
        return np.stack([np.bincount(nodes, vectors[..., i].ravel(), total) for i in range(3)], 1)

    def set_rhs(self, forces: Array) -> float:
        """Set b from nodal forces and return ‖b‖."""
        self.system.rhs.array[:] = np.where(self.fixed, 0, forces)[self.first : self.last].ravel()
        return float(self.system.rhs.norm())

    def answer(self) -> Array:
        """The solution as a nodal field, complete on this rank's elements."""
        self._scatter.scatter(self.system.solution, self._nearby)
        field = np.zeros_like(self.points)
        field[self._nodes] = self._nearby.array_r.real.reshape(-1, 3)
        return field

    def destroy(self) -> None:
        system = self.system
        for item in (self._scatter, self._nearby, system.matrix, system.rhs, system.solution):
            item.destroy()
