"""A sparse factorisation by one of PETSc's packages, step by step. A PC would not stop after the analysis."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_int64, c_void_p
from enum import Enum

import numpy as np
from petsc4py import PETSc

from . import capi
from .database import Database
from .owned import owned

PREFIX = "podrecycle_factor_"
LU, CHOLESKY = 1, 2  # MatFactorType
PACKAGES = ("cholmod", "mumps")  # fastest first
CHOLMOD = {"mat_cholmod_print": "0", "mat_cholmod_factor": "supernodal"}
# MUMPS's controls and results, by their numbers in its manual.
ORDERING, SERIAL_ROOT, SPARE_MEMORY, NEGATIVE_PIVOTS, ENTRIES = 7, 13, 14, 12, 20
MINIMUM_DEGREE = 0  # an ordering


class Form(Enum):
    CHOLESKY = "Cholesky"
    LDLT = "LDLᵀ"
    LU = "LU"


@functools.cache
def is_offered(package: str) -> bool:
    found = c_int(0)
    with owned(PETSc.Mat().createAIJ(1, nnz=1, comm=PETSc.COMM_SELF)) as matrix:
        capi.call("MatGetFactorAvailable", c_void_p(matrix.handle), package.encode(), CHOLESKY, byref(found))
    return found.value != 0


def package_for(form: Form, ranks: int) -> str | None:
    """The fastest that this PETSc has. CHOLMOD is sequential, and does not pivot."""
    suitable = (name for name in PACKAGES if name != "cholmod" or (form is Form.CHOLESKY and ranks == 1))
    return next(filter(is_offered, suitable), None)


@contextmanager
def silently() -> Iterator[None]:
    """PETSc prints no error, in a C program too."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


class Factorisation:
    """Analyses the pattern of an AIJ `matrix`, and holds no reference to it. The methods are collective.

    `is_thin` says that the separators are small, so that a quick ordering serves as well as a dissection.
    """

    def __init__(self, matrix: PETSc.Mat, form: Form, package: str, is_thin: bool) -> None:
        self.form, self.package, self._factor = form, package, c_void_p()
        self._info = np.zeros(64)  # a MatFactorInfo, with room to spare
        self._is_lu = form is Form.LU
        try:
            with self._stand_in(matrix) as empty, Database(empty).overridden(CHOLMOD):
                self._analyse(matrix, empty, is_thin)
        except BaseException:
            self.destroy()
            raise

    @contextmanager
    def _stand_in(self, matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
        """MatGetFactor reads a matrix's prefix and SPD flag, which are not ours to set on the user's."""
        with owned(PETSc.Mat().createAIJ(matrix.getSizes(), nnz=0, comm=matrix.getComm())) as empty:
            empty.assemble()
            empty.setOptionsPrefix(PREFIX)
            empty.setOption(PETSc.Mat.Option.SYMMETRIC, not self._is_lu)
            empty.setOption(PETSc.Mat.Option.SPD, self.form is Form.CHOLESKY)
            yield empty

    def _analyse(self, matrix: PETSc.Mat, empty: PETSc.Mat, is_thin: bool) -> None:
        factor, kind = self._factor, LU if self._is_lu else CHOLESKY
        capi.call("MatGetFactor", c_void_p(empty.handle), self.package.encode(), kind, byref(factor))
        capi.call("MatSetOptionsPrefix", factor, PREFIX.encode())
        if self.package == "mumps":
            controls = {ORDERING: MINIMUM_DEGREE} if is_thin else {}
            if self.form is not Form.CHOLESKY:  # pivoting adds fill, and ScaLAPACK counts no pivots
                controls |= {SPARE_MEMORY: 100, SERIAL_ROOT: 1}
            for number, value in controls.items():
                capi.call("MatMumpsSetIcntl", factor, c_int64(number), c_int64(value))
        orderings = (None, None) if self._is_lu else (None,)
        self._run("Symbolic", matrix, *orderings)

    def _run(self, step: str, matrix: PETSc.Mat, *arguments: None) -> None:
        name = f"Mat{'LU' if self._is_lu else 'Cholesky'}Factor{step}"
        with silently():
            capi.call(
                name, self._factor, c_void_p(matrix.handle), *arguments, c_void_p(self._info.ctypes.data)
            )

    def _result_of_mumps(self, number: int) -> int:
        value = np.zeros(1, PETSc.IntType)
        capi.call("MatMumpsGetInfog", self._factor, c_int64(number), c_void_p(value.ctypes.data))
        return int(value[0])

    @property
    def entries(self) -> float:
        """Of the factors, on all ranks together. Known after the analysis."""
        if self.package == "mumps":
            count = self._result_of_mumps(ENTRIES)
            return count if count >= 0 else -1e6 * count
        info = (ctypes.c_double * 16)()
        capi.call("MatGetInfo", self._factor, int(PETSc.Mat.InfoType.LOCAL), info)
        return float(info[2])

    def factor(self, matrix: PETSc.Mat) -> bool:
        """For a matrix of the analysed pattern. False, on this rank, at a bad pivot or without memory."""
        error = c_int(0)
        try:
            self._run("Numeric", matrix)
        except PETSc.Error:  # CHOLMOD's way to report them
            return False
        capi.call("MatFactorGetError", self._factor, byref(error))
        return not error.value and (self.form is not Form.CHOLESKY or self.is_definite)

    @property
    def is_definite(self) -> bool:
        return not self._is_lu and (self.package != "mumps" or not self._result_of_mumps(NEGATIVE_PIVOTS))

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool = False) -> None:
        name = "MatSolveTranspose" if transposed and self._is_lu else "MatSolve"
        capi.call(name, self._factor, c_void_p(rhs.handle), c_void_p(solution.handle))

    def destroy(self) -> None:
        capi.call("MatDestroy", byref(self._factor))
