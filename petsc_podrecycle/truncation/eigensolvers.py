"""Dense Hermitian eigenproblems and singular values, by LAPACK directly or through SLEPc."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array


class Eigensolver(Protocol):
    name: str

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        """Eigenvalues, largest first, and eigenvectors."""

    def left_singular(self, matrix: Array) -> tuple[Array, Array]:
        """Singular values, largest first, and left singular vectors."""


class Lapack:
    name = "lapack"

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(np.asarray_chkfinite(matrix))
        return values[::-1], vectors[:, ::-1]

    def left_singular(self, matrix: Array) -> tuple[Array, Array]:
        if not matrix.size:
            return np.zeros(0), np.zeros((len(matrix), 0), matrix.dtype)
        try:
            vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:  # gesdd can fail on a rank-deficient weighted factor
            from scipy.linalg import svd

            vectors, values, _ = svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return values, vectors


class Slepc(Lapack):
    name = "slepc"

    def __init__(self) -> None:
        from slepc4py import SLEPc

        self._slepc = SLEPc

    @contextmanager
    def _solver(self, kind: Any, matrix: Array) -> Iterator[tuple[Any, PETSc.Vec]]:
        entries = np.asarray_chkfinite(matrix, PETSc.ScalarType).flatten("F")
        dense = PETSc.Mat().createDense(matrix.shape, array=entries, comm=PETSc.COMM_SELF)
        dense.assemble()
        solver, column = kind().create(PETSc.COMM_SELF), dense.createVecLeft()
        try:
            solver.setOptionsPrefix("podrecycle_reduced_")
            solver.setType("lapack")
            solver.setOperators(dense)
            yield solver, column
        finally:
            for item in (solver, column, dense):
                item.destroy()

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        if len(matrix) < 2:
            return super().eigh(matrix)
        with self._solver(self._slepc.EPS, matrix) as (solver, column):
            solver.setProblemType(self._slepc.EPS.ProblemType.HEP)
            solver.setWhichEigenpairs(self._slepc.EPS.Which.LARGEST_REAL)
            solver.solve()
            values, vectors = np.empty(len(matrix)), np.empty(matrix.shape, PETSc.ScalarType)
            for i in range(len(matrix)):
                values[i] = solver.getEigenpair(i, column).real
                vectors[:, i] = column.array_r
        return values, vectors

    def left_singular(self, matrix: Array) -> tuple[Array, Array]:
        count = min(matrix.shape)
        if count < 2:
            return super().left_singular(matrix)
        with self._solver(self._slepc.SVD, matrix) as (solver, column):
            solver.setDimensions(count)
            solver.solve()
            values, vectors = np.empty(count), np.empty((len(matrix), count), PETSc.ScalarType)
            for i in range(count):
                values[i] = solver.getSingularTriplet(i, column)
                vectors[:, i] = column.array_r
        return values, vectors


@functools.cache
def eigensolver_named(name: str | None) -> Eigensolver:
    """None picks SLEPc where it imports."""
    if name == "lapack":
        return Lapack()
    try:
        return Slepc()
    except ImportError as error:
        if name is None:
            return Lapack()
        raise ValueError(f"-ksp_podrecycle_eigensolver slepc needs slepc4py ({error}); use lapack") from None
