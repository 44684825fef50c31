"""Sparse stand-ins for the Schur complement C − F A⁻¹ E of [A E; F C], from the matrix or from the Pmat."""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.owned import owned
from ..backend.vectors import diagonal_entries, image_under, scale, view_of
from ..matrix.blocks import FieldBlocks
from ..matrix.diagonal import coupling_squares, with_absolute_values
from ..matrix.nodes import Nodes, find_nodes
from .method import Penalty, Problem, obstacle_to_kernels

# Multipliers that touch at most this share of the first field lie on a surface, where no sparse S is good.
ON_SURFACE = 0.3
# So A gets the penalty E W F with W = PENALTY / diag(G), and S is nearly W⁻¹: M. Benzi and M. A. Olshanskii,
# "An augmented Lagrangian-based approach to the Oseen problem", SIAM J. Sci. Comput. 28(6), 2006.
PENALTY = 10.0  # 3 and 100 each take a fifth more steps on mortar contact or a fault
MASS_LIKE = 1.2  # row sums over the diagonal, from which C is the mass matrix of a continuous pressure
SWEEPS, STEADY = (3, 30), 2.0  # of Jacobi on C, for those two fields; the most growth: test_a_finer_mesh_…


class StandIns(NamedTuple):
    """The positive matrices that the inner preconditioners are built for.

    S⁻¹ is `second`⁻¹ diag(`factors`), or diag(`factors`) alone if `first` holds a `penalty`.
    """

    kind: str
    first: PETSc.Mat
    second: PETSc.Mat | None
    factors: Array
    penalty: Penalty | None = None
    is_lower: bool = False  # the second field does not act on the first


class SchurComplement:
    """G = |F| diag(A)⁻¹ |E| stands for F A⁻¹ E. It is like the mass matrix of a continuous pressure.

    Its pattern and shape come from the first matrix, and its diagonal from each. The methods are collective.
    """

    def __init__(self, blocks: FieldBlocks, cleanup: ExitStack) -> None:
        self._blocks, self._cleanup = blocks, cleanup
        self._shape: PETSc.Mat | None = None
        self._nodes: Nodes | None = None  # of the first field
        self._growth: float | None = None  # of F A⁻¹ E against C, from a rough field to a smooth one

    def stand_ins(self, problem: Problem, cleanup: ExitStack) -> StandIns:
        """The first block must be positive by now."""
        blocks, found, collectives = self._blocks, problem.inspection, problem.collectives
        (u, p), first = blocks.rows, blocks.blocks[0, 0]
        inverse, diagonal, is_linked = (
            1 / problem.diagonal.scales[u],
            problem.diagonal.values[p].real,
            ~found.is_lone[p],
        )
        pushed = blocks.times(0, 1, found.probe[p] * is_linked).copy()
        pulled = blocks.times(0, 1, found.probe[p] * is_linked, transposed=True) * ~found.is_lone[u]
        touched, pulls, curvature, filled = collectives.sum(
            np.count_nonzero(pushed),
            pulled.any(),
            (pulled @ (inverse * pushed)).real,
            diagonal[is_linked].any(),
        )
        sign = -problem.diagonal.sign * (1.0 if curvature >= 0 else -1.0)  # of −F A⁻¹ E
        signs, lumped = np.where(diagonal != 0, np.sign(diagonal), sign), self._lumped(problem) * is_linked
        if (users := self._users(problem, cleanup)) is not None:
            return StandIns("the second block of the Pmat", first, users, signs)
        has_regions = not (problem.request.must_be_symmetric or obstacle_to_kernels(first))
        if has_regions and not filled and touched < ON_SURFACE * first.getSize()[0]:
            weights = np.divide(PENALTY, lumped, out=np.zeros_like(lumped), where=lumped > 0)
            factors = np.where(lumped > 0, sign * weights, 1 / np.where(diagonal != 0, diagonal, 1))
            augmented = self._augmented(-problem.diagonal.sign * sign * weights, ~found.is_lone[u], cleanup)
            self._nodes = self._nodes or find_nodes(first, problem.request.given_modes, collectives)
            return StandIns(
                "an augmented Lagrangian", augmented, None, factors, Penalty(pushed != 0, self._nodes)
            )
        collectives.roll_call()
        schur = cleanup.enter_context(owned(blocks.blocks[1, 1].copy()))
        schur.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        scale(schur, signs, None)
        lumped[(lumped == 0) & (diagonal == 0)] = 1
        (excess,) = collectives.sum(
            (image_under(schur, 1.0 * is_linked).real - MASS_LIKE * abs(diagonal))[is_linked].sum()
        )
        kind = "C plus a diagonal"
        if not (touched and pulls) or self._is_dominated(problem, schur, lumped):
            kind, lumped = "C", lumped * (diagonal == 0)
        elif excess >= 0:  # with a pressure in each cell, G itself takes twice the steps
            kind, coupling = "C + |F| diag(A)⁻¹ |E|", self._with_diagonal(lumped, inverse, cleanup)
            schur.axpy(1.0, coupling)
            lumped = lumped * (diagonal_entries(coupling) == 0)
        with view_of(lumped, schur.getComm()) as added:
            schur.setDiagonal(added, PETSc.InsertMode.ADD)
        return StandIns(kind, first, schur, signs, is_lower=bool(pulls and not touched))

    def _lumped(self, problem: Problem) -> Array:
        """diag(G). The rows of a saddle point have it in their scales."""
        diagonal, is_second = problem.diagonal, self._blocks.is_second
        if not problem.collectives.sum(
            (diagonal.is_definite & is_second & ~problem.inspection.is_lone).any()
        )[0]:
            return np.asarray(diagonal.scales - abs(diagonal.values))[is_second]
        with csr.as_aij(problem.matrix) as matrix:
            by_row, by_column = coupling_squares(matrix, ~is_second / diagonal.scales)
        return np.sqrt(by_row[is_second] * by_column[is_second])

    def _is_dominated(self, problem: Problem, corner: PETSc.Mat, lumped: Array) -> bool:
        """Does F A⁻¹ E stay below C, here `corner`, for smooth fields too? Then G would only swamp those.

        It does for a piezoelectric potential, where both are Laplacians, but not for a pore pressure.
        """
        own, is_linked = diagonal_entries(corner).real, ~problem.inspection.is_lone[self._blocks.rows[1]]
        has_mass = image_under(corner, 1.0 * is_linked).real > lumped / 10  # beside which G does no harm
        excess, massive, lacks = problem.collectives.sum(
            (lumped - own)[is_linked].sum(), (has_mass - 0.5)[is_linked].sum(), (own[is_linked] <= 0).any()
        )
        if lacks or excess > 0 or massive > 0:
            return False
        if self._growth is None:
            field, shares = problem.inspection.probe[self._blocks.rows[1]] * is_linked, []
            for sweeps in SWEEPS:
                for _ in range(sweeps):
                    field = field - image_under(corner, field) / (2 * np.where(is_linked, own, 1))
                shares.append(self._share(problem, corner, field * is_linked))
            self._growth = shares[1] / shares[0] if shares[0] else np.inf
        return self._growth < STEADY

    def _share(self, problem: Problem, corner: PETSc.Mat, field: Array) -> float:
        """pᵀ Eᵀ A⁻¹ E p / pᵀ C p, by one step of steepest descent, which is exact for a single wave."""
        blocks, rows = self._blocks, self._blocks.rows[0]
        force = blocks.times(0, 1, field).copy()
        step = force / problem.diagonal.scales[rows]
        pairs = (step, force), (step, blocks.times(0, 0, step)), (field, image_under(corner, field))
        work, energy, own = problem.collectives.sum(*(np.vdot(*pair).real for pair in pairs))
        return float(work**2 / (energy * own)) if energy * own > 0 else 0.0

    def _with_diagonal(self, lumped: Array, inverse: Array, cleanup: ExitStack) -> PETSc.Mat:
        if self._shape is None:
            with ExitStack() as once:
                half = with_absolute_values(self._blocks.blocks[1, 0], 1, once)
                scale(half, None, np.sqrt(inverse))
                other = once.enter_context(owned(half.transpose(PETSc.Mat())))
                product = once.enter_context(owned(half.matMult(other)))
                self._shape = self._cleanup.enter_context(owned(product.copy()))  # without its factors
        old = diagonal_entries(self._shape).real
        factors = np.sqrt(np.divide(lumped, old, out=np.zeros_like(old), where=old != 0))
        scale(copy := cleanup.enter_context(owned(self._shape.copy())), factors, factors)
        return copy

    def _users(self, problem: Problem, cleanup: ExitStack) -> PETSc.Mat | None:
        if problem.request.pmat is None:
            return None
        with csr.as_aij(problem.request.pmat) as pmat:
            schur = cleanup.enter_context(owned(self._blocks.block_of(pmat, 1, 1)))
        scale(schur, np.where(diagonal_entries(schur) < 0, -1.0, 1.0), None)
        return schur

    def _augmented(self, weights: Array, is_free: Array, cleanup: ExitStack) -> PETSc.Mat:
        """A + E diag(weights) F, without the columns that Dirichlet rows have kept in F."""
        first, upper, lower, _ = self._blocks.blocks.values()
        scale(weighted := cleanup.enter_context(owned(lower.copy())), weights, 1.0 * is_free)
        product = cleanup.enter_context(owned(upper.matMult(weighted)))
        result = cleanup.enter_context(owned(product.copy()))
        result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        result.axpy(1.0, first)
        return result
