"""Which rows form a node, in any order and however ragged, where the matrix does not declare it."""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.vectors import diagonal_entries, image_under
from . import kernels
from .halo import Addresses, Halo, fetched

SIZES = (6, 3, 2)
SAMPLES = 40  # runs of six rows on each rank
# Entries of whole blocks over those stored. Scalar stencils give 4/3 or more; dropped zeros give a little.
MOST_FILL, SAME_FILL = 1.3, 1.02
UNCOUPLED = 0.01  # of a row's diagonal entry: its force under a translation in another direction
SCALED_ROWS, SLIGHTLY = 0.1, 0.05  # share of the rows whose sums show a scaling; its least size that counts
SCATTERED = 0.05  # share of the rows whose node lies on another rank, from which the nodes are dealt anew


class Nodes(NamedTuple):
    """Of `size` slots each. Row i has the global slot `places[i]`, or keeps its place if that is None.

    This rank gets `slots` of them.
    """

    size: int
    slots: int
    places: Array | None = None


def find_nodes(matrix: PETSc.Mat, given_modes: int, collectives: Collectives) -> Nodes:
    """With more near null vectors than a node has rows, their order within it does not matter. Collective."""
    (first, last), size = matrix.getOwnershipRange(), matrix.getBlockSize()
    if size > 1:
        return Nodes(size, last - first)
    if not kernels.are_compiled():
        return Nodes(1, last - first)
    with csr.as_aij(matrix) as aij:
        size = _consecutive_size(aij, collectives)
        if size > 1 and _is_vector_field(aij, np.arange(first, last) % size, size, collectives):
            is_aligned = not (matrix.getOwnershipRanges() % size).any()
            return Nodes(
                size, (last // size - first // size) * size, None if is_aligned else np.arange(first, last)
            )
        starts, mates = _mates(aij)
        counts = np.diff(starts)
        linked, *fitting = collectives.sum(
            len(counts), *(np.count_nonzero(counts % size == 0) for size in SIZES)
        )
        for size in (size for size, rows in zip(SIZES, fitting) if rows > linked / 2):
            leaders, slots = _split(starts, mates, first, size)
            directions = np.where(counts % size == 0, slots, -1)
            if given_modes > size or _is_vector_field(aij, directions, size, collectives):
                return _numbered(aij, size, leaders, slots, _completed(aij, directions, size), collectives)
    return Nodes(1, last - first)


def are_scaled(sums: Array, diagonal: Array, least: float, collectives: Collectives) -> bool:
    """Have the unknowns scales of their own, as after the program has equilibrated the matrix? Collective.

    Else no row's sum is below −`least` times its diagonal entry, since masses and supports only add to it.
    """
    negative, rows = collectives.sum(np.count_nonzero(sums < -least * abs(diagonal)), len(sums))
    return bool(negative > SCALED_ROWS * rows)


def _consecutive_size(matrix: PETSc.Mat, collectives: Collectives) -> int:
    """Of the blocks that a sample of the pattern shows. They may lack some entries."""
    first, last = matrix.getOwnershipRange()
    runs = np.arange(-(-first // 6), last // 6)
    counts = np.zeros(4)
    for run in runs[:: max(1, len(runs) // SAMPLES)]:
        rows = [matrix.getRow(6 * run + row)[0] for row in range(6)]
        if min(map(len, rows)) > 1:  # else a boundary condition has emptied one
            counts[0] += sum(map(len, rows))
            for place, size in enumerate(SIZES, 1):
                nodes = (np.concatenate(rows[start : start + size]) // size for start in range(0, 6, size))
                counts[place] += size**2 * sum(len(set(columns.tolist())) for columns in nodes)
    stored, *filled = collectives.sum_arrays(counts)
    fitting = {
        size: fill
        for size, fill in zip(SIZES, filled)
        if matrix.getSize()[0] % size == 0 and 0 < fill <= MOST_FILL * stored
    }
    return max(
        (size for size, fill in fitting.items() if fill <= SAME_FILL * min(fitting.values())), default=1
    )


def _mates(matrix: PETSc.Mat) -> tuple[Array, Array]:
    """For each row, in sorted CSR form: itself, and those of its columns whose rows have its pattern."""
    (first, last), comm = matrix.getOwnershipRange(), matrix.getComm()
    with csr.local_rows(matrix) as rows:
        own = np.arange(first, last)
        parts, hashes = ((rows.own, own), (rows.others, rows.ghosts)), np.zeros(len(own), np.uint32)
        for part, numbers in parts:
            kernels.run("hash_rows", kernels.Source(part, 0), len(own), scrambled(numbers), hashes)
        of_ghosts = fetched(hashes.view(np.int32), Addresses.of(rows.ghosts, len(own), comm), comm)
        pairs = [np.stack([own, own])]
        for (part, numbers), of_columns in zip(parts, (hashes, of_ghosts.view(np.uint32))):
            is_mate = np.empty(len(part.columns), bool)
            kernels.run("find_mates", kernels.Source(part, 0), len(own), hashes, of_columns, is_mate)
            found = np.flatnonzero(is_mate)
            pair = np.stack(
                [first + np.searchsorted(part.starts, found, "right") - 1, numbers[part.columns[found]]]
            )
            pairs.append(pair[:, pair[0] != pair[1]])
    row, mate = np.hstack(pairs)
    order = np.lexsort((mate, row))
    return np.searchsorted(row[order], np.arange(first, last + 1)), mate[order]


def scrambled(numbers: Array) -> Array:
    """32 bits for each that look random."""
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return np.asarray((bits >> np.uint64(32)).astype(np.uint32))


def _split(starts: Array, mates: Array, first: int, size: int) -> tuple[Array, Array]:
    """The first row of each row's node, and its slot. Several nodes may share a pattern, as at a boundary."""
    counts = np.diff(starts)
    position = np.flatnonzero(mates == first + np.arange(len(counts)).repeat(counts)) - starts[:-1]
    nodes = -(-counts // size)
    # If the components lie apart, the second mate belongs to the second node.
    gaps = np.diff(mates, append=0)
    is_by_component = (nodes > 1) & (
        gaps[starts[:-1] + nodes - 1]
        > gaps[starts[:-1] + np.minimum(size, counts) - 1].clip(1) * (nodes != size)
    )
    leader = np.where(is_by_component, position % nodes, position - position % size)
    return mates[starts[:-1] + leader], np.where(is_by_component, position // nodes, position % size)


def _forces(matrix: PETSc.Mat, directions: Array, size: int) -> Array:
    """Under each translation."""
    return np.array([image_under(matrix, 1.0 * (directions == each)) for each in range(size)])


def _is_vector_field(matrix: PETSc.Mat, directions: Array, size: int, collectives: Collectives) -> bool:
    """Half of the translations, at least, strain nothing. The rows of a discontinuous element fail this.

    Where the unknowns are scaled, no translation tells, and the pattern alone decides.
    """
    diagonal, forces = diagonal_entries(matrix).real, _forces(matrix, directions, size).real
    sums = image_under(matrix, np.ones(len(diagonal))).real  # also over the rows that are in no direction
    if size <= 3 and are_scaled(sums, diagonal, SLIGHTLY, collectives):
        return True
    is_calm = abs(forces) <= UNCOUPLED * abs(diagonal)
    is_across = (directions >= 0) & (directions != np.arange(size)[:, None])
    calm, across = collectives.sum_arrays((is_calm & is_across).sum(axis=1), is_across.sum(axis=1)).reshape(
        2, -1
    )
    return bool(2 * np.count_nonzero(calm > 0.6 * across) >= size)


def _completed(matrix: PETSc.Mat, directions: Array, size: int) -> Array:
    """A row of a ragged node is pulled most by the translation of its own component."""
    return np.where(directions >= 0, directions, _forces(matrix, directions, size).real.argmin(axis=0))


def _numbered(
    matrix: PETSc.Mat, size: int, leaders: Array, slots: Array, directions: Array, collectives: Collectives
) -> Nodes:
    (first, last), comm = matrix.getOwnershipRange(), collectives.comm
    is_leader = leaders == np.arange(first, last)
    own = int(is_leader.sum())
    numbers = collectives.offset(own) + np.cumsum(is_leader, dtype=np.int64) - 1
    nodes = fetched(numbers, Addresses.of(leaders, last - first, matrix.getComm()), matrix.getComm())
    total, away = collectives.sum(own, np.count_nonzero((leaders < first) | (leaders >= last)))
    if away > SCATTERED * matrix.getSize()[0]:
        own = int(total) // comm.size + (comm.rank < int(total) % comm.size)
    # Each row takes the slot of its direction, except in a node where two rows claim the same one.
    with ExitStack() as cleanup:
        wanted = Addresses.of(nodes * size + directions, own * size, matrix.getComm())
        claims = np.zeros((own, size))
        halo = Halo(claims.size, wanted, np.arange(len(nodes)), matrix.getComm(), cleanup)
        is_disputed = np.ones(len(nodes))
        halo.add_back(claims, is_disputed)
        halo.fetch(1.0 * (claims.max(axis=1) > 1).repeat(size), is_disputed)
    return Nodes(size, own * size, nodes * size + np.where(is_disputed, slots, directions))
