"""The hierarchy that goes from system to system, and which of its parts follows a new matrix."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..policy.costs import Prices
from ..policy.rebuild import Rebuild, RebuildPolicy, Sizes
from . import kernels
from .cycle import Cycle, divisor_of
from .gamg import as_aij
from .half_matrix import HalfMatrix
from .nodes import attached_modes, coarsen_copy, nodal_size, translations
from .smoother import INDEFINITE, SINGULAR, Smoother
from .threshold import wanted_threshold

UNSYMMETRIC = 1e-7  # of a row's size; single precision rounds away less
EXACT = 1e-13  # asymmetry up to which half of the matrix may stand for the whole in products
MOST_FILL = 2.0  # entries of the blocks over those of the matrix
LEARNED_MODES = {1: 2, 2: 3, 3: 6}  # by the unknowns of a node
COARSEST_ROWS = 2000, 12000  # least and most that are solved exactly


class Unusable(Exception):
    """The tuned cycle cannot take this matrix. Raised on all ranks, with the cause."""


class Broken(Exception):
    """No multigrid can take this matrix. Raised on all ranks."""


def _require_tunable(matrix: PETSc.Mat) -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise Unusable(f"the scalar type is {np.dtype(PETSc.ScalarType).name}")
    if matrix.getType() not in csr.TYPES:
        raise Unusable(f"the matrix has type {matrix.getType()}")
    if matrix.getType().endswith("baij") and matrix.getBlockSize() not in kernels.PADDED:
        raise Unusable(f"the block size is {matrix.getBlockSize()}")


class Hierarchy:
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
        self.is_exact = False
        self._interpolations: list[PETSc.Mat] | None = None
        self._layout: object = None
        self._nodal_size = 1
        self._modes: Array | None = None  # learned ones
        self._has_users_modes = False
        self._pattern_version: object = None
        self._pattern_checksum = 0
        self._coarse_diagonal: Array | None = None  # of the matrix from which the coarse problem was built

    def follow(self, matrix: PETSc.Mat) -> None:
        """Copy a new matrix into the finest level and its smoother."""
        _require_tunable(matrix)
        collectives, self.version = self._collectives, None
        layout = tuple(matrix.getOwnershipRanges().tolist()), matrix.getBlockSize(), matrix.getType()
        if layout != self._layout:
            if collectives.sum(not kernels.are_compiled())[0]:
                raise Unusable("the kernels were not compiled")
            self.close()
            self._layout, self._nodal_size = layout, nodal_size(matrix, collectives)
        with csr.local_rows(matrix) as rows:
            half = self._for_pattern(matrix, rows)
            asymmetry = half.load(rows)
        status = self._smoother.update()
        faults = np.isnan(asymmetry), status == SINGULAR, status == INDEFINITE
        has_nan, singular, indefinite, unsymmetric, inexact = collectives.sum(
            *faults, asymmetry > UNSYMMETRIC, asymmetry > EXACT
        )
        if has_nan or (singular and not unsymmetric):
            raise Broken("the matrix holds NaN or Inf" if has_nan else "a diagonal block is singular")
        if unsymmetric or indefinite:
            raise Unusable("the matrix is not " + ("symmetric" if unsymmetric else "positive definite"))
        self.version, self.is_exact = capi.version_of(matrix), not inexact
        self.policy.note_matrix(*self._change_of_diagonal(half))

    def _for_pattern(self, matrix: PETSc.Mat, rows: csr.LocalRows) -> HalfMatrix:
        version, checksum = csr.pattern_version(matrix), self._pattern_checksum
        if version != self._pattern_version:
            checksum = 0
            for part in (*rows.own[:2], *rows.others[:2], rows.ghosts):
                checksum = zlib.crc32(part.data, checksum)
        if self._collectives.sum(checksum != self._pattern_checksum)[0] or self.matrix is None:
            self._coarse.close()
            self._finest.close()
            self.cycle = self.matrix = None
            is_aligned = not (matrix.getOwnershipRanges() % self._nodal_size).any()
            half = HalfMatrix(
                rows, divisor_of(self._nodal_size) if is_aligned else 1, self._comm, self._finest
            )
            filled, stored = self._collectives.sum(
                half.entries, len(rows.own.values) + len(rows.others.values)
            )
            if filled > MOST_FILL * stored:
                raise Unusable("the blocks are ragged")
            self.matrix, self._smoother = half, Smoother(half)
        self._pattern_version, self._pattern_checksum = version, checksum
        return self.matrix

    def _change_of_diagonal(self, half: HalfMatrix) -> tuple[float, float]:
        """The greatest |log(d / d₀)|, and its root mean square."""
        if self._coarse_diagonal is None:
            return 0.0, 0.0
        logs = np.log(half.main_diagonal.ravel() / self._coarse_diagonal)
        least, most = self._collectives.extremes(logs)
        squares, count = self._collectives.sum(logs @ logs, len(logs))
        return max(most, -least), (squares / count) ** 0.5

    def renew(
        self, matrix: PETSc.Mat, coarsen: Callable[[PETSc.Mat, int, float], list[PETSc.Mat]], package: str
    ) -> None:
        """Rebuild what the policy asks for. `matrix` is the one last followed."""
        half, policy = self.matrix, self.policy
        assert half is not None
        due = policy.due if self._interpolations is not None else Rebuild.INTERPOLATION
        if due == Rebuild.INTERPOLATION:
            self._coarse.close()
            self._given.close()
            self.cycle = self._interpolations = None
            least, most = COARSEST_ROWS
            rows = min(most, max(least, matrix.getSize()[0] // (3 * self._comm.size)))
            threshold = wanted_threshold(half, self._collectives)
            given = self._coarsened(matrix, lambda source: coarsen(source, rows, threshold))
            self._interpolations = [self._given.enter_context(owned(each)) for each in given]
        if self.cycle is None:
            self.cycle = Cycle(half, self._smoother, self._interpolations or [], package, self._coarse)
            due = max(due, Rebuild.COARSE)
        if due:
            with owned(matrix.getNullSpace()) as null_space:
                self.cycle.update(is_singular=bool(null_space.handle))
            self._coarse_diagonal = half.main_diagonal.flatten()
            policy.note_rebuild(due, self._sizes(self.cycle))

    def _coarsened(
        self, matrix: PETSc.Mat, coarsen: Callable[[PETSc.Mat], list[PETSc.Mat]]
    ) -> list[PETSc.Mat]:
        size, modes = self._nodal_size, self._modes
        with owned(matrix.getNearNullSpace()) as users:
            self._has_users_modes = bool(users.handle)
            if size == matrix.getBlockSize() and (modes is None or self._has_users_modes):
                return coarsen(matrix)
            columns = attached_modes(users, matrix) if users.handle else translations(matrix, size)
        if modes is not None and not self._has_users_modes:
            columns = np.hstack([columns, modes])
        with as_aij(matrix) as aij:
            return coarsen_copy(aij, size, columns, coarsen, self._collectives)

    def offer_modes(self, available: int, slowest: Callable[[int], Array]) -> bool:
        """Take the solver's slowest modes for the next interpolation, if that pays."""
        count = LEARNED_MODES.get(self._nodal_size, max(LEARNED_MODES.values()))
        if self._has_users_modes or available < count or not self.policy.wants_modes(self._nodal_size > 1):
            return False
        modes = slowest(count)
        # Earlier ones are no longer slow, just because the interpolation holds them.
        self._modes = (
            modes if self._modes is None else np.hstack([self._modes[:, :count], modes[:, : count // 2]])
        )
        self.policy.note_modes()
        return True

    def _sizes(self, cycle: Cycle) -> Sizes:
        collectives, coarsest = self._collectives, cycle.coarsest
        rows, finest, levels, interpolations, products = collectives.sum(
            cycle.matrices[0].diagonal.size // cycle.matrices[0].size,
            cycle.matrices[0].entries,
            cycle.matrices[0].entries + 2.5 * sum(matrix.entries for matrix in cycle.matrices[1:]),
            sum(interpolation.entries for interpolation in cycle.interpolations),
            sum(interpolation.products for interpolation in cycle.interpolations),
        )
        factor, last = (coarsest.factor_entries, cycle.interpolations[-1].total) if coarsest else (0, 1)
        return Sizes(rows, finest, levels, interpolations, products, factor, last, self._comm.size)

    @property
    def prices(self) -> Prices:
        return self.policy.sizes.prices

    @property
    def near_null_space(self) -> str:
        if self._has_users_modes:
            return "the matrix's own"
        return "translations" + ("" if self._modes is None else f" and {self._modes.shape[1]} learned modes")
