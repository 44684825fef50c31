"""Smoothed aggregation in blocks: P = (I − ω D⁻¹A) T, where T cuts the near null space into aggregates.

P. Vaněk, J. Mandel and M. Brezina, "Algebraic multigrid by smoothed aggregation for second and fourth order
elliptic problems", Computing 56, 1996. An aggregate stays within a rank, so finding it takes no message.
P spreads along strong links only. Along all, it would fill the coarse levels of an anisotropic problem.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend.arrays import Array, any_of_node, distinct
from ..matrix import kernels
from ..matrix.dense_rows import are_dense
from ..matrix.halo import Addresses, fetched
from ..matrix.kernels import PADDED, Blocks, Pattern, zero_blocks
from ..matrix.symmetric_blocks import DEFINITE, SymmetricBlocks, typical_size
from .prolongator import Prolongator
from .threshold import threshold_to_spread, usual_threshold

DAMPING, STEPS = 1.4, 6  # ω times the greatest eigenvalue of D⁻¹A; Lanczos steps that estimate it
DEPENDENT = 1e-10  # share of its length below which a mode adds nothing to the others on an aggregate
# Across flat bricks a node's pull is 1/2 or more, and the next are a quarter of that. No smoother by nodes
# works there, but it does on the level whose nodes are those lines: test_a_thin_wall_…
LEAST_PULL, LESSER_PULL = 0.35, 0.4
VECTORS = 9  # that a step takes besides T and the modes
FREE, LEFT_OUT = -1, -2  # as in aggregation.h


def smoothed_aggregation(
    matrix: SymmetricBlocks, modes: Array, threshold: float | None, is_mesh: bool = False
) -> tuple[Prolongator, Array]:
    """P, and the coarse form of up to six `modes`. `is_mesh` if the nodes are a mesh's. Collective."""
    size, places = matrix.size, np.empty(len(matrix.lower.columns), np.int32)
    matrix.tally.borrow(passing := _working_bytes(matrix, modes))
    upper, (strengths, strongest) = matrix.lower.transposed(matrix.nodes, places), matrix.strengths()
    threshold = (
        usual_threshold(strongest, matrix.collectives) if threshold is None else float(max(threshold, 0))
    )
    aggregates, count, lines = _aggregates(matrix, upper, places, strengths, strongest, threshold, is_mesh)
    is_skipped = aggregates < lines  # to smooth a line would spread it along the wall, where A is weak
    inverse = np.empty_like(matrix.diagonal)
    if matrix.invert_diagonal(inverse) != DEFINITE:
        inverse = np.eye(size) / abs(matrix.main_diagonal)[:, None]
    tentative, factors = _tentative(matrix, inverse, modes, aggregates, count)
    width = tentative.shape[2]
    coarse_modes = factors.reshape(-1, width)[:, : modes.shape[1]]
    is_member = aggregates >= 0

    # From here on the ghosts' aggregates count too.
    aggregates, numbers = _with_ghosts(matrix, aggregates, count)
    if matrix.comm.size > 1:
        tentative[matrix.nodes :] = fetched(tentative[: matrix.nodes], matrix.ghosts, matrix.comm)
        factors = fetched(factors, Addresses.of(numbers, count, matrix.comm), matrix.comm)
    spreading = threshold if is_mesh else threshold_to_spread(threshold, matrix.blocks_a_row())
    graph = matrix.lower, upper, places, matrix.coupling
    strong = strengths, matrix.ghost_strengths(), _amplitudes(matrix, modes), spreading
    pattern = Pattern("strong_pattern", matrix.nodes, len(numbers), *graph, *strong, aggregates, is_skipped)
    matrix.tally.borrow(passing + (4 * size * width + 4) * pattern.count + 32 * width**2 * len(numbers))
    blocks = pattern.stored()
    blocks.hold(zero_blocks(len(blocks.columns), (size, width), np.float32))
    damping = DAMPING / _greatest_eigenvalue(matrix, inverse)
    sums = kernels.aligned_zeros(len(numbers) * size, PADDED[width])
    given = inverse, damping, aggregates, tentative, factors, is_skipped
    kernels.run(
        f"smooth_{size}_{width}", *graph, *given, blocks, sums, *np.full((2, len(numbers)), -1, np.int32)
    )
    unsmoothed = _membership(aggregates[: matrix.nodes])
    unsmoothed.hold(zero_blocks(len(unsmoothed.columns), (size, width), np.float32))
    unsmoothed.singles[:] = tentative[: matrix.nodes].astype(np.float32)[is_member]
    total = int(matrix.collectives.sum(count)[0])
    return Prolongator(blocks, numbers, count, total, tentative=unsmoothed), coarse_modes


def _working_bytes(matrix: SymmetricBlocks, modes: Array) -> int:
    """The graph and its strengths; the modes, T in two precisions, D⁻¹ and the vectors."""
    per_row = 8 * modes.shape[1] + 12 * _width(modes) + 8 * (matrix.size + VECTORS)
    return 12 * len(matrix.lower.columns) + per_row * matrix.size * matrix.reach


def _with_ghosts(matrix: SymmetricBlocks, aggregates: Array, count: int) -> tuple[Array, Array]:
    """The aggregate of each node and ghost, as a place in the rising global numbers; and those numbers."""
    first = matrix.collectives.offset(count)
    of_all = matrix.with_ghosts(np.where(aggregates < 0, -1, aggregates.astype(np.int64) + first))
    far = of_all[matrix.nodes :]
    numbers = distinct(np.concatenate([np.arange(first, first + count), far[far >= 0]]))
    places = np.where(of_all < 0, -1, of_all + np.searchsorted(numbers, first) - first).astype(np.int32)
    places[matrix.nodes :] = np.where(far < 0, -1, np.searchsorted(numbers, far))
    return places, numbers


def _width(modes: Array) -> int:
    """The unknowns of a coarse node."""
    return min(each for each in PADDED if each >= modes.shape[1])


def _amplitudes(matrix: SymmetricBlocks, modes: Array) -> Array:
    """The modes' size in the norm of D, at each node and each ghost."""
    squares = np.einsum("ij,ij->i", modes, modes).reshape(-1, matrix.size)
    return matrix.with_ghosts(np.sqrt(np.einsum("ia,ia->i", squares, abs(matrix.main_diagonal))))


def _membership(aggregates: Array) -> Blocks:
    """The pattern of T."""
    starts = np.zeros(len(aggregates) + 1, np.int32)
    np.cumsum(aggregates >= 0, out=starts[1:])
    return Blocks(starts, aggregates[aggregates >= 0])


def _aggregates(
    matrix: SymmetricBlocks,
    upper: Blocks,
    places: Array,
    links: Array,
    strongest: Array,
    threshold: float,
    is_mesh: bool,
) -> tuple[Array, int, int]:
    """Of each node; their number; that of the first ones, which are lines.

    A node without a strong link goes by its weak ones.

    Only two kinds are left out: nodes without any link, and those with so many that P would be dense.
    """
    degrees = np.diff(matrix.lower.starts) + np.diff(upper.starts) + np.diff(matrix.coupling.starts)
    is_linked = any_of_node(matrix.is_linked, matrix.size)
    is_taken = is_linked & ~are_dense(degrees.astype(np.int64) * matrix.size, matrix.collectives)
    aggregates, count = np.where(is_taken, np.int32(FREE), np.int32(LEFT_OUT)), 0
    if is_mesh and matrix.size <= 3 and (is_candidate := strongest > LEAST_PULL).any():
        traces = abs(matrix.main_diagonal).sum(axis=1)
        count = kernels.run(
            "aggregate_lines",
            matrix.lower,
            upper,
            places,
            matrix.size,
            traces,
            LEAST_PULL,
            LESSER_PULL,
            is_candidate,
            aggregates,
        )
    return (
        aggregates,
        grow_aggregates(matrix.lower, upper, places, links, threshold, count, aggregates),
        count,
    )


def grow_aggregates(
    lower: Blocks, upper: Blocks, places: Array, links: Array, threshold: float, count: int, aggregates: Array
) -> int:
    """Of the FREE nodes, along the strong `links` and then along all. They are numbered on from `count`."""
    for least in (threshold, -1):
        count = kernels.run("aggregate", lower, upper, places, links, float(least), count, aggregates)
    return count


def _times(blocks: Array, values: Array) -> Array:
    """A block diagonal matrix times a vector."""
    result = np.empty_like(values)
    kernels.run(f"times_diagonal_{blocks.shape[1]}", len(blocks), blocks, values, result)
    return result


def _tentative(
    matrix: SymmetricBlocks, inverse: Array, modes: Array, aggregates: Array, count: int
) -> tuple[Array, Array]:
    """T's block for each node, with room for the ghosts', and each aggregate's R, with T R = modes.

    A Jacobi step leaves a true null vector as it is, and takes the modes to zero where a support holds the
    body. TᵀD T is a multiple of I, so no coarse unknown has units of its own.
    """
    size, width = matrix.size, _width(modes)
    tentative, image = zero_blocks(matrix.reach, (size, width)), np.empty(len(modes))
    for mode, column in zip(modes.T, tentative[: matrix.nodes].reshape(-1, width).T):
        matrix.multiply(mode := np.ascontiguousarray(mode), image)
        np.multiply(mode - _times(inverse, image), matrix.is_linked, out=column)
    weights, factors = abs(matrix.main_diagonal).ravel(), np.zeros((count, width, width))
    weights = weights / typical_size(weights)
    members = _membership(aggregates).transposed(count)
    kernels.run("orthonormalise", members, size, width, weights, DEPENDENT, tentative, factors)
    return tentative, factors


def _greatest_eigenvalue(matrix: SymmetricBlocks, inverse: Array) -> float:
    """Of D⁻¹A, by Lanczos's process in the inner product of D⁻¹."""
    sizes, collectives = abs(matrix.main_diagonal).ravel(), matrix.collectives
    vector = np.sqrt(sizes) * (np.random.default_rng(matrix.comm.rank).random(len(sizes)) - 0.5)
    earlier, image, tridiagonal = np.zeros_like(vector), np.empty_like(vector), np.zeros((STEPS, STEPS))
    for step in range(STEPS):
        scaled = _times(inverse, vector)
        matrix.multiply(scaled, image)
        square, energy = collectives.sum(vector @ scaled, image @ scaled)
        if not square > 1e-20 * step:  # the Krylov space is exhausted
            break
        length = math.sqrt(square)
        tridiagonal[step, step], tridiagonal[step, step - 1] = energy / square, length * bool(step)
        image -= energy / square * vector
        image /= length
        image -= length * earlier
        vector /= length
        earlier, vector, image = vector, image, earlier
    found = np.linalg.eigvalsh(np.nan_to_num(tridiagonal))[-1]
    return max(1.0, float(collectives.extremes(np.array([found]))[1]))  # the diagonal of D⁻¹A is 1
