"""The solver's aggregation and merging on the graph of a solid, for more ranks than any one machine has.

A scalar matrix stands for the blocks. Every rank has the same part, a cube with wavy faces, so the first
coarse level is made on 27 parts and repeated. The ranks are numbered at random. The times are predictions.
"""

from __future__ import annotations

import argparse
import math
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from petsc_podrecycle.amg import aggregation, merging
from petsc_podrecycle.amg.coarsening import coarsest_rows
from petsc_podrecycle.amg.threshold import threshold_to_spread, usual_threshold
from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.cli.display import markdown_table
from petsc_podrecycle.matrix.kernels import Blocks

SIZE, WIDTH = 3, 6  # unknowns of a node of the mesh, and of a coarse one
OFFSETS = np.array(list(product((-1, 0, 1), repeat=3)))
# Assumed: bytes a second that a core reads; seconds for a hop and for each message; those of Python.
BANDWIDTH, LATENCY, OVERHEAD, FIXED = 8e9, 2e-6, 1e-6, 3e-4


class Level(NamedTuple):
    """`entries` has those of each rank, and `peers` is the most neighbours of one."""

    nodes: int
    blocks_a_row: float
    entries: np.ndarray
    peers: int


def aggregated(matrix: sp.csr_matrix, owners: np.ndarray) -> tuple[sp.csr_matrix, np.ndarray]:
    """Pᵀ A P, and the owner of each aggregate."""
    lower, nodes, diagonal = sp.tril(matrix, -1, "csr"), len(owners), matrix.diagonal()
    pattern, places = Blocks(lower.indptr, lower.indices), np.empty(lower.nnz, np.int32)
    rows, scales = pattern.row_of_each, 1 / np.sqrt(diagonal, dtype=np.float32)
    strengths = abs(lower.data) * scales[rows] * scales[lower.indices]
    within = np.where(owners[rows] == owners[lower.indices], strengths, np.float32(0))
    graph = sp.csr_matrix((within, lower.indices, lower.indptr), lower.shape)
    strongest = np.maximum(*(graph.max(axis).toarray().ravel() for axis in (0, 1)))
    threshold = usual_threshold(strongest, Collectives(MPI.COMM_SELF))
    aggregates, upper = np.full(nodes, aggregation.FREE, np.int32), pattern.transposed(nodes, places)
    count = aggregation.grow_aggregates(pattern, upper, places, within, threshold, 0, aggregates)
    del graph, within, rows, upper, places
    lower.data[strengths <= threshold_to_spread(threshold, matrix.nnz / nodes)] = (
        0  # P spreads along strong links only, and keeps the constant
    )
    lower.eliminate_zeros()
    links = sp.diags(aggregation.DAMPING / 1.6 / diagonal) @ (lower + lower.T)
    tentative = sp.csr_matrix((np.ones(nodes, np.float32), aggregates, np.arange(nodes + 1)), (nodes, count))
    prolongator = sp.diags(1 + links @ np.ones(nodes, np.float32)) @ tentative - links @ tentative
    coarse_owners = np.empty(count, np.int32)
    coarse_owners[aggregates] = owners
    return sp.csr_matrix(prolongator.T.tocsr() @ (matrix @ prolongator), dtype=np.float32), coarse_owners


def first_coarse_level(edge: int, grid: tuple[int, ...]) -> sp.csr_matrix:
    """Of a `grid` of parts with `edge`³ nodes. The rows of each part follow each other."""
    side = 3 * edge + 6
    points = np.argwhere(np.ones((side,) * 3, bool)) - edge - 3
    waves = sum(np.sin(2 * np.pi * np.roll(points % edge, turn, 1) / edge + turn) for turn in (1, 2))
    cells = (points + np.rint(edge / 15 * waves).clip(-3, 3).astype(int)) // edge
    inside = np.flatnonzero((abs(cells) <= 1).all(axis=1))
    parts = np.ravel_multi_index((cells[inside] + 1).T, (3, 3, 3))
    order = inside[np.argsort(parts, kind="stable")]
    line = sp.diags([0.7, 1, 0.7], [-1, 0, 1], (side, side))  # links about as strong as those of bricks
    mesh = sp.csr_matrix(2.4**3 * sp.identity(side**3) - sp.kron(sp.kron(line, line), line), dtype=np.float32)
    coarse, owners = aggregated(mesh[order][:, order], np.sort(parts))
    middle = coarse[owners == 13]
    shifts = (
        sp.kron(sp.kron(*(sp.eye(n, k=k) for n, k in zip(grid[:2], offset))), sp.eye(grid[2], k=offset[2]))
        for offset in OFFSETS
    )
    terms = [
        sp.kron(shift.astype(np.float32), middle[:, owners == k], "coo") for k, shift in enumerate(shifts)
    ]
    values, rows, columns = (
        np.concatenate([getattr(t, name) for t in terms]) for name in ("data", "row", "col")
    )
    return sp.csr_matrix((values, (rows, columns)), terms[0].shape)


def links_between(matrix: sp.csr_matrix, owners: np.ndarray, ranks: int) -> sp.coo_matrix:
    """The blocks between each two ranks."""
    members = sp.csr_matrix(
        (np.ones(len(owners), np.float32), owners, np.arange(len(owners) + 1)), (len(owners), ranks)
    )
    pattern = sp.csr_matrix((np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr), matrix.shape)
    return (members.T.tocsr() @ (pattern @ members)).tocoo()


def hierarchy(ranks: int, unknowns: int) -> list[Level]:
    edge, grid = round((unknowns / SIZE) ** (1 / 3)), tuple(MPI.Compute_dims(ranks, 3))
    finest = Level(ranks * edge**3, 27, np.full(ranks, 27.0 * edge**3 * SIZE**2), min(26, ranks - 1))
    matrix, numbers = first_coarse_level(edge, grid), np.random.default_rng(0).permutation(ranks)
    owners, levels = numbers.repeat(matrix.shape[0] // ranks).astype(np.int32), [finest]
    # The border between two parts of the mesh is as large as that between their aggregates.
    links, blocks_a_row = links_between(matrix, owners, ranks), np.full(ranks, 27.0)
    while len(owners) * WIDTH > coarsest_rows(finest.nodes * SIZE, ranks):
        sizes = merging.FILL * np.bincount(owners, minlength=ranks) * blocks_a_row
        most = merging.most_blocks(finest.entries.mean(), WIDTH, sizes.sum() / len(owners))
        loads = sum(level.entries for level in levels)
        leaders = merging.leaders_of(np.stack([links.row, links.col]), links.data, sizes, loads, most)
        owners = leaders[owners].astype(np.int32)
        links, blocks = links_between(matrix, owners, ranks), np.bincount(owners, matrix.getnnz(1), ranks)
        peers = int(np.bincount(links.row).max()) - 1
        levels.append(Level(len(owners), matrix.nnz / len(owners), blocks * WIDTH**2, peers))
        blocks_a_row = blocks / np.bincount(owners, minlength=ranks).clip(1)
        matrix, owners = aggregated(matrix, owners)
    coarsest = np.zeros(ranks)
    coarsest[0] = matrix.nnz * WIDTH**2
    return [*levels, Level(len(owners), matrix.nnz / len(owners), coarsest, len(set(owners)))]


def predicted_seconds(levels: list[Level]) -> float:
    """Of an iteration with one visit of each level. Every level takes as long as its busiest rank."""
    finest, *smoothed, coarsest = levels
    # Bytes for each entry: the product, two sweeps and the transfers; then the sweeps and transfers alone.
    streamed = 12 * finest.entries.max() + 8 * sum(level.entries.max() for level in smoothed)
    streamed += 8 * (coarsest.nodes * WIDTH) ** 2  # twice half of a dense factor
    messages = sum(2 * LATENCY + 3 * OVERHEAD * level.peers for level in levels)
    return FIXED + streamed / BANDWIDTH + messages + 2 * LATENCY * math.log2(len(finest.entries))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", nargs="+", type=int, default=[64, 1000, 10000])
    parser.add_argument("--unknowns", type=int, default=20000, help="on each rank")
    arguments = parser.parse_args()
    rows = [["ranks", "ranks by level", "blocks a row", "largest coarse part", "predicted ms an iteration"]]
    for ranks in arguments.ranks:
        levels = hierarchy(ranks, arguments.unknowns)
        share = max((level.entries / levels[0].entries).max() for level in levels[1:])
        spread = ", ".join(str(np.count_nonzero(level.entries)) for level in levels)
        blocks = ", ".join(f"{level.blocks_a_row:.0f}" for level in levels)
        rows.append([str(ranks), spread, blocks, f"{share:.2f}", f"{1e3 * predicted_seconds(levels):.2f}"])
    print(markdown_table(rows))
    print("The largest coarse part is a share of that rank's part of the finest level, by entries.")


if __name__ == "__main__":
    main()
