"""The levels of the multigrid, and which of their parts follows a new matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import Drift, logs_of
from ..backend.owned import owned
from ..backend.symmetry import UNSYMMETRIC
from ..policy.prices import FactorSize, LevelSizes, Prices
from ..policy.rebuild import WITHOUT_ROTATIONS, Rebuild, RebuildPolicy
from . import kernels
from .causes import Broken, Unsymmetric, Unusable
from .coarsening import Aggregation, interpolations_for
from .cycle import Cycle, divisor_of
from .half_matrix import HalfMatrix
from .modes import angle_to, attached_modes
from .smoother import INDEFINITE, SINGULAR, Smoother

EXACT = 1e-14  # asymmetry up to which half of the matrix may stand for the whole in products
NEWLY_LINKED = 0.25  # share of the linked rows that an interpolation may know nothing of
MOST_FILL = 2.0  # entries of the blocks over those of the matrix
LEARNED_MODES = {1: 2, 2: 3, 3: 6}  # by the unknowns of a node
TURNED = 0.05  # sine of the angle between two near null spaces, from which the newer may be the better


class Levels:
    """The methods are collective. It holds no reference to the user's matrix."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self._finest, self._coarse, self._given = ExitStack(), ExitStack(), ExitStack()
        self.close()

    def close(self) -> None:
        for resources in (self._coarse, self._finest, self._given):
            resources.close()
        self.policy = RebuildPolicy()
        self.matrix: HalfMatrix | None = None
        self.cycle: Cycle | None = None
        self.version: object = None  # of the matrix that the finest level holds
        self.is_exact = self.is_new = False
        self.work = 0.0  # of renewals, until someone books it
        self.contrast = 1.0  # of the diagonal over the rows that are no mere constraints
        self._interpolations: list[PETSc.Mat] | None = None
        self._nodal_size = 1
        self._modes: Array | None = None  # learned ones
        self._given_modes = self._built_modes = 0  # the user's: now, and in the interpolation
        self._pattern: object = None
        self._mode_sample: Array | None = None  # a vector of the near null space in the interpolation
        self._was_linked: Array | None = None  # when the interpolation was built
        self._logs = self._coarse_logs = np.zeros(0)  # of the diagonal: now, and in the coarse problem

    def follow(self, matrix: PETSc.Mat, diagonal: Array, nodal_size: int, given_modes: int) -> None:
        """Copy a new matrix into the finest level and its smoother."""
        collectives, had_matrix, self.version = self._collectives, self.version is not None, None
        self._nodal_size = nodal_size
        with csr.local_rows(matrix) as rows:
            half = self._for_pattern(matrix, rows)
            found = half.load(rows, diagonal)
        status = self._smoother.update()
        singular, indefinite = collectives.sum(status == SINGULAR, status == INDEFINITE)
        if math.isnan(found.asymmetry):
            raise Broken("the matrix holds NaN or Inf")
        if found.asymmetry > UNSYMMETRIC:
            raise Unsymmetric
        if singular:
            raise Broken("a diagonal block is singular")
        if indefinite:
            raise Unusable("the matrix is not positive definite")
        if not found.fits_single_precision:
            raise Unusable("the entries span more than single precision can hold")
        if self._has_outgrown_interpolation(half):
            self.close()
            self.follow(matrix, diagonal, nodal_size, given_modes)
            return
        self.version, self.is_exact = capi.version_of(matrix), found.asymmetry <= EXACT
        self._given_modes, self._logs = given_modes, logs_of(diagonal)
        self.policy.growth_by_modes = 1 + self._modes_to_learn / nodal_size
        self.policy.lacks_rotations = nodal_size > 1 and not given_modes and self._modes is None
        least, most = collectives.extremes(self._logs[half.is_linked])
        self.contrast = math.exp(max(0.0, most - least))
        if given_modes > self._built_modes:
            self.policy.request(Rebuild.INTERPOLATION)
        elif self._have_modes_turned(matrix):
            self.policy.note_turned_modes()
        self.is_new = not (had_matrix and found.is_unchanged)
        if self.is_new:
            drift = Drift(self._logs, self._logs if self.cycle is None else self._coarse_logs, collectives)
            self.policy.note_matrix(drift.greatest, drift.root_mean_square)

    def _has_outgrown_interpolation(self, half: HalfMatrix) -> bool:
        """GAMG leaves out rows without links, such as all of a lumped mass matrix, and no rate shows that."""
        if self._was_linked is None:
            return False
        new, linked = self._collectives.sum((half.is_linked & ~self._was_linked).sum(), half.is_linked.sum())
        return bool(new > NEWLY_LINKED * linked)

    def _for_pattern(self, matrix: PETSc.Mat, rows: csr.LocalRows) -> HalfMatrix:
        pattern = kernels.digest(rows.pattern)
        if self._collectives.sum(pattern != self._pattern)[0] or self.matrix is None:
            self._coarse.close()
            self._finest.close()
            self.cycle = self.matrix = None
            half = HalfMatrix(rows, divisor_of(self._nodal_size), self._comm, self._finest)
            stored = len(rows.own.values) + len(rows.others.values)
            if (
                self._collectives.sum(half.entries - MOST_FILL * stored)[0] > 0
            ):  # the components are not coupled
                self._finest.close()
                half = HalfMatrix(rows, 1, self._comm, self._finest)
            self.matrix, self._smoother = half, Smoother(half)
        self._pattern = pattern
        return self.matrix

    def renew(self, matrix: PETSc.Mat, aggregate: Aggregation, package: str) -> None:
        """Rebuild what the policy asks for. `matrix` is the one last followed."""
        half, policy = self.matrix, self.policy
        assert half is not None
        due = policy.due if self._interpolations is not None else Rebuild.INTERPOLATION
        if due == Rebuild.INTERPOLATION:
            self._coarse.close()
            self._given.close()
            self.cycle = self._interpolations = None
            has_rotations = self._given_modes > self._nodal_size or self._given_modes == self._nodal_size == 6
            modes = self._near_null_space(matrix)
            given = interpolations_for(
                matrix, half, self._nodal_size, modes, has_rotations, aggregate, self._collectives
            )
            self._mode_sample = modes.sum(axis=1) if modes is not None and has_rotations else None
            self._interpolations = [self._given.enter_context(owned(each)) for each in given]
            self._was_linked, self._built_modes = half.is_linked, self._given_modes
        if self.cycle is None:
            self.cycle = Cycle(half, self._smoother, self._interpolations or [], package, self._coarse)
            due = max(due, Rebuild.COARSE)
        if due:
            with owned(matrix.getNullSpace()) as null_space:
                self.cycle.update(is_singular=bool(null_space.handle))
            self._coarse_logs = self._logs
            policy.note_rebuild(due, self._sizes(self.cycle))
            self.work += policy.sizes.coarse_problem

    def apply(self, residual: Array, result: Array) -> None:
        assert self.cycle is not None
        if len(residual) != len(self._logs):  # the kernels would not notice
            raise ValueError(f"RecycledGAMG was set up for {len(self._logs)} rows here, not {len(residual)}")
        self.cycle.apply(residual, result)

    def _near_null_space(self, matrix: PETSc.Mat) -> Array | None:
        """The matrix's own or the translations, and the learned modes. None if GAMG's default will do."""
        size, learned = self._nodal_size, None if self._given_modes else self._modes
        with owned(matrix.getNearNullSpace()) as attached:
            if attached.handle:
                columns = attached_modes(attached, matrix)
            elif learned is None:
                return None
            else:
                columns = np.eye(size)[np.arange(len(learned)) % size]
        return columns if learned is None else np.hstack([columns, learned])

    def _have_modes_turned(self, matrix: PETSc.Mat) -> bool:
        """Since the interpolation was built. Looked at only when the iterations have risen."""
        if self._mode_sample is None or not self._given_modes or not self.policy.suspects_modes:
            return False
        modes = self._near_null_space(matrix)
        return modes is not None and angle_to(self._mode_sample, modes, self._collectives) > TURNED

    @property
    def _modes_to_learn(self) -> int:
        return LEARNED_MODES.get(self._nodal_size, max(LEARNED_MODES.values()))

    def offer_modes(self, available: int, slowest: Callable[[int], Array]) -> bool:
        """Take the solver's slowest modes for the next interpolation, if that pays."""
        count = self._modes_to_learn
        if self._built_modes or available < count or not self.policy.wants_modes:
            return False
        modes = slowest(count)
        # Earlier ones are no longer slow, just because the interpolation holds them.
        self._modes = (
            modes if self._modes is None else np.hstack([self._modes[:, :count], modes[:, : count // 2]])
        )
        self.policy.note_modes()
        return True

    def _sizes(self, cycle: Cycle) -> LevelSizes:
        collectives, coarsest = self._collectives, cycle.coarsest
        rows, finest, levels, interpolations, products = collectives.sum(
            cycle.matrices[0].diagonal.size // cycle.matrices[0].size,
            cycle.matrices[0].entries,
            cycle.matrices[0].entries + 2.5 * sum(matrix.entries for matrix in cycle.matrices[1:]),
            sum(interpolation.entries for interpolation in cycle.interpolations),
            sum(interpolation.products for interpolation in cycle.interpolations),
        )
        last = (
            FactorSize(cycle.interpolations[-1].total, coarsest.factor_entries) if coarsest else FactorSize()
        )
        return LevelSizes(rows, finest, levels, interpolations, products, last, self._comm.size)

    def work_of(self, iterations: int) -> float:
        """Of a solve and its renewals, but for what the modes that are still to be learned will save."""
        share = 1 - WITHOUT_ROTATIONS * self.policy.lacks_rotations
        return self.work + share * iterations * self.policy.sizes.iteration

    @property
    def prices(self) -> Prices:
        return self.policy.sizes.prices

    def description(self) -> list[str]:
        cycle, policy = self.cycle, self.policy
        assert cycle is not None
        rows = [int(policy.sizes.rows), *(interpolation.total for interpolation in cycle.interpolations)]
        coarsest = cycle.coarsest
        solver = f"Cholesky by {coarsest.package}" if coarsest and coarsest.is_usable else "left out"
        learned = "" if self._modes is None else f" and {self._modes.shape[1]} learned modes"
        return [
            f"tuned cycle: V(1,1) with block Gauss-Seidel, block size {cycle.matrices[0].size}",
            f"unknowns by level: {', '.join(map(str, rows))}",
            "near null space: " + ("the matrix's own" if self._built_modes else f"translations{learned}"),
            f"coarsest level: {solver}",
            f"{policy.matrices} matrices, {policy.coarse_builds} coarse problems, "
            f"{policy.interpolation_builds} interpolations so far",
        ]
