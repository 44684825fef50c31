"""The interpolation from the vertices of quadratic elements, on which aggregation is weak.

A node on an edge, a face or a cell lies midway between two nodes whose neighbours include its own. The near
null space stands for the coordinates. Those two may lie midway in turn, which gives a face ¼ of each corner.
"""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.collectives import roll_call
from ..backend.owned import owned
from ..matrix import kernels
from ..matrix.halo import Addresses, fetched
from ..matrix.kernels import Blocks
from ..matrix.nodes import scrambled
from ..matrix.symmetric_blocks import SymmetricBlocks
from .prolongator import Prolongator

WORDS = 8  # of 64 bits that stand for a node's neighbours
MOST_BEND = 0.2  # distance of a node from the middle of its edge, over the edge's length
SHORTER = 0.85  # a typical node's neighbours over a vertex's; no quadratic element has more than 2/3
MOST_VERTICES = 0.45  # share of the nodes; eight-node quadrilaterals have a third


def _has_long_rows(fine: SymmetricBlocks) -> bool:
    """A quick test: a vertex of quadratic elements has many more neighbours than most nodes."""
    degrees = fine.degrees
    median, high = np.percentile(degrees, [50, 95]) * len(degrees) if len(degrees) else (0, 0)
    median, high = fine.collectives.sum(median, high)
    return bool(median < SHORTER * high)


def from_vertices(fine: SymmetricBlocks, modes: Array) -> tuple[Prolongator, Array] | None:
    """P and the vertices' rows of `modes`, or None if the elements are not quadratic. Collective."""
    if not _has_long_rows(fine):
        return None
    comm, nodes, size, first, collectives = fine.comm, fine.nodes, fine.size, fine.first, fine.collectives
    numbers = np.concatenate([first + np.arange(nodes), fine.ghost_numbers])
    parents = _parents(fine, numbers, modes)
    is_linked = fine.is_linked.reshape(nodes, size)
    while True:
        is_vertex = parents[:, 0] == np.arange(nodes)
        vertices, linked = collectives.sum(
            (is_vertex & is_linked.any(axis=1)).sum(), is_linked.any(axis=1).sum()
        )
        if not vertices < MOST_VERTICES * linked:
            return None
        row, column, weight = _weights(numbers[parents], first, int(collectives.sum(nodes)[0]), comm)
        own, ends = int(is_vertex.sum()), Addresses.of(column, nodes, comm)
        target = fetched(
            np.where(is_vertex, collectives.offset(own) + np.cumsum(is_vertex) - 1, -1), ends, comm
        )
        if not collectives.sum((target < 0).any())[0]:
            break
        # Nodes that are midpoints of each other, as at a higher degree, become vertices.
        parents[row[target < 0]] = row[target < 0, None]
    is_free = fetched(is_linked.ravel().astype(np.int32), ends.widened(size), comm)
    # A constrained unknown is interpolated from none and to none; a vertex keeps it as a lone row.
    is_kept = (is_linked[row] & (is_free.reshape(-1, size) > 0)) | is_vertex[row, None]
    rows, columns = (each[:, None] * size + np.arange(size) for each in (first + row, target))
    sizes = (nodes * size, None), (own * size, None)
    matrix = _assembled(
        rows[is_kept], columns[is_kept], weight.repeat(size)[is_kept.ravel()], sizes, size, comm
    )
    with owned(matrix):
        return Prolongator.of_mat(matrix, size), modes[is_vertex.repeat(size)]


def _parents(fine: SymmetricBlocks, numbers: Array, modes: Array) -> Array:
    """For each own node, two own nodes or ghosts. A vertex has itself twice."""
    nodes = fine.nodes
    neighbours = np.zeros((nodes, WORDS), np.int64)
    kernels.run("mark_neighbours", fine.lower, fine.coupling, scrambled(numbers), neighbours)
    points = np.ascontiguousarray(modes).reshape(nodes, fine.size * modes.shape[1])
    neighbours, points = fine.with_ghosts(neighbours), fine.with_ghosts(points)
    lower, coupling = fine.lower, fine.coupling
    rows = np.concatenate([lower.row_of_each, lower.columns, coupling.row_of_each])
    columns = np.concatenate([lower.columns, lower.row_of_each, coupling.columns])
    is_within = np.empty(len(rows), bool)
    kernels.run("find_within", len(rows), rows, columns, neighbours, is_within)
    candidates = Blocks.from_pairs(rows[is_within], columns[is_within], nodes)
    parents = np.empty((nodes, 2), np.int32)
    kernels.run("find_midpoints", candidates, points, points.shape[1], MOST_BEND, parents)
    return parents


def _weights(parents: Array, first: int, total: int, comm: PETSc.Comm) -> tuple[Array, Array, Array]:
    """Own nodes, global nodes and weights, after four generations: from a cell by a face and an edge."""
    rows, sizes = first + np.arange(len(parents)).repeat(2), ((len(parents), total),) * 2
    with ExitStack() as cleanup:
        step = cleanup.enter_context(
            owned(_assembled(rows, parents.ravel(), np.full(len(rows), 0.5), sizes, 1, comm))
        )
        for _ in range(2):
            step = cleanup.enter_context(owned(step.matMult(step)))
        starts, columns, weights = step.getValuesCSR()
    return np.arange(len(parents)).repeat(np.diff(starts)), columns, weights


def _assembled(
    rows: Array, columns: Array, values: Array, sizes: object, block: int, comm: PETSc.Comm
) -> PETSc.Mat:
    roll_call(comm)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(sizes, block)
    matrix.setType("aij")
    capi.preallocate_coo(matrix, rows, columns)
    capi.set_values_coo(matrix, np.ascontiguousarray(values))
    return matrix
