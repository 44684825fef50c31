"""What differs between CHOLMOD, MUMPS and PETSc's own Cholesky: input, options, sizes and failures."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_int64, c_void_p
from enum import Enum

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.owned import owned
from ..matrix import kernels
from ..matrix.inspection import FOUND_SINGULAR

PACKAGES = ("cholmod", "mumps")  # fastest first
WITH_PETSC = (*PACKAGES, "petsc")  # PETSc's own is fit for small matrices only
CHOLMOD = {"mat_cholmod_print": "0", "mat_cholmod_factor": "supernodal"}
LU, CHOLESKY = 1, 2  # MatFactorType
NO_MEMORY, IN_LIBRARY, BAD_PIVOT = 55, 76, (71, 81)  # PETSc's error codes


class Form(Enum):
    CHOLESKY = "Cholesky"
    LDLT = "LDLᵀ"
    LU = "LU"


class NoFactor(Exception):
    """Raised on all ranks, with the cause as its message."""


class BadPivot(NoFactor):
    """The matrix is to blame, so a more general form may succeed."""


class ShortOfWorkSpace(NoFactor):
    """MUMPS has delayed more pivots than it had set memory aside for."""


@functools.cache
def is_offered(package: str) -> bool:
    found = c_int(0)
    with owned(PETSc.Mat().createAIJ(1, nnz=1, comm=PETSc.COMM_SELF)) as matrix:
        capi.call("MatGetFactorAvailable", c_void_p(matrix.handle), package.encode(), CHOLESKY, byref(found))
    return found.value != 0


def packages_for(form: Form, ranks: int) -> list[str]:
    """Those that this PETSc has, fastest first. CHOLMOD is sequential, and does not pivot."""
    suitable = (name for name in PACKAGES if name != "cholmod" or (form is Form.CHOLESKY and ranks == 1))
    return list(filter(is_offered, suitable))


def package_for(form: Form, ranks: int) -> str | None:
    return next(iter(packages_for(form, ranks)), None)


def modelled_bytes(entries: float, rows: float, stored: float) -> float:
    """The peak for a Cholesky factor of a matrix with `stored` entries.

    CHOLMOD counts neither the zeros that fill its supernodes, which are most in the smallest ones, nor its
    work space and three copies of a triangle of A. The fit is within 15%, from a line to a cube. A factor
    that is nearly full is one square supernode, with a work space as large.
    """
    return (13 + 20 * min(1, 4 * entries / max(rows, 1) ** 2)) * entries + 180 * rows + 18 * stored


def analysis_bytes(matrix: PETSc.Mat) -> float:
    """On this rank. MUMPS has arrays of the global length on each, and rank 0 orders the whole pattern.

    Collective.
    """
    rows, stored = matrix.getSize()[0], csr.stored_count(matrix)
    return 90 * rows + (50 * rows + 6 * stored) * (matrix.getComm().rank == 0)


class Package:
    """PETSc's own Cholesky, and the defaults for the others. `factor` is the handle of the factor's Mat."""

    name, needs_ordering = "petsc", True

    def __init__(self, form: Form) -> None:
        self.form, self.factor = form, c_void_p()

    def options(self, is_thin: bool) -> dict[str, str]:
        """Ours, which the user's override."""
        return {}

    @contextmanager
    def input(self, matrix: PETSc.Mat) -> Iterator[c_void_p]:
        """The handle of the AIJ matrix as the package takes it."""
        yield c_void_p(matrix.handle)

    @property
    def entries(self) -> float:
        """Of the factors, on all ranks together. Known after the analysis."""
        info = (ctypes.c_double * 16)()
        capi.call("MatGetInfo", self.factor, int(PETSc.Mat.InfoType.LOCAL), info)
        return float(info[2])

    def peak_bytes(self, matrix: PETSc.Mat) -> float:
        """On this rank. Collective."""
        return modelled_bytes(self.entries, matrix.getSize()[0], csr.own_count(matrix))

    @property
    def is_definite(self) -> bool:
        return True

    @property
    def reads_matrix_in_solves(self) -> bool:
        return False

    def check(self, code: int, step: str) -> None:
        """Raises NoFactor if the step has failed. `code` is PETSc's."""
        error = c_int(0)
        capi.call("MatFactorGetError", self.factor, byref(error))
        if code in BAD_PIVOT or error.value:
            raise BadPivot("the matrix is not positive definite")
        if code:
            raise NoFactor(f"{self.name} ran out of memory, or of indices, in its {step}")


class Cholmod(Package):
    name, needs_ordering = "cholmod", False

    def options(self, is_thin: bool) -> dict[str, str]:
        return CHOLMOD

    @contextmanager
    def input(self, matrix: PETSc.Mat) -> Iterator[c_void_p]:
        """Its upper triangle as SEQSBAIJ. From AIJ, PETSc would make that copy and leak it at a failure."""
        with csr.local_rows(matrix) as rows:
            arrays = csr.Csr(
                np.empty_like(rows.own.starts),
                np.empty_like(rows.own.columns),
                np.empty_like(rows.own.values),
            )
            kernels.run(
                "upper_triangle",
                kernels.Source(rows.own, 0),
                len(arrays.starts) - 1,
                kernels.Source(arrays, 0),
            )
        upper = capi.sbaij_with_arrays(matrix, *arrays[:3])
        try:
            yield upper
        finally:
            capi.call("MatDestroy", byref(upper))


class Mumps(Package):
    """The numbers of its controls, results and errors are those of its manual."""

    name, needs_ordering = "mumps", False
    SPARE_MEMORY = "mat_mumps_icntl_14"  # per cent
    THREADS = "mat_mumps_use_omp_threads"

    def options(self, is_thin: bool) -> dict[str, str]:
        minimum_degree = {"mat_mumps_icntl_7": "0"}
        serial_root = {"mat_mumps_icntl_13": "1"}  # ScaLAPACK counts no negative pivots
        return (minimum_degree if is_thin else {}) | (serial_root if self.form is not Form.CHOLESKY else {})

    def _get(self, kind: str, number: int) -> int:
        value = np.zeros(1, PETSc.IntType)
        capi.call(f"MatMumpsGet{kind}", self.factor, c_int64(number), c_void_p(value.ctypes.data))
        return int(value[0])

    def _count(self, kind: str, number: int) -> float:
        count = self._get(kind, number)
        return count if count >= 0 else -1e6 * count

    @property
    def entries(self) -> float:
        return self._count("Infog", 20)

    @property
    def spare_memory(self) -> int:
        return self._get("Icntl", 14)

    def peak_bytes(self, matrix: PETSc.Mat) -> float:
        """Its two work arrays, which hold the factor; two copies of A; what its analysis leaves."""
        work = 8 * self._count("Info", 8) + 4 * self._count("Info", 7)
        return (
            max(1, (100 + self.spare_memory) / 120) * work
            + 16 * csr.own_count(matrix)
            + analysis_bytes(matrix)
        )

    @property
    def is_definite(self) -> bool:
        return self.form is not Form.LU and not self._get("Infog", 12)

    @property
    def reads_matrix_in_solves(self) -> bool:
        """For iterative refinement or error analysis, if the user asks for those."""
        return bool(self._get("Icntl", 10) or self._get("Icntl", 11))

    def check(self, code: int, step: str) -> None:
        error = self._get("Infog", 1)
        told = f"INFOG(1) = {error}, INFOG(2) = {self._get('Infog', 2)}"
        is_cholesky = self.form is Form.CHOLESKY
        if error in (-6, -10, -40) or (
            error >= 0 and is_cholesky and step != "analysis" and not self.is_definite
        ):
            raise BadPivot("the matrix is not positive definite" if is_cholesky else FOUND_SINGULAR)
        if error in (-8, -9, -11, -12, -14, -15, -17, -20):
            raise ShortOfWorkSpace(
                f"mumps is short of work space with ICNTL(14) = {self.spare_memory} ({told})"
            )
        if error in (-5, -7, -13, -19):
            raise NoFactor(f"mumps ran out of memory in its {step} ({told})")
        if error < 0:
            raise NoFactor(f"mumps failed in its {step} ({told})")
        if code:
            super().check(code, step)


BY_NAME = {kind.name: kind for kind in (Cholmod, Mumps, Package)}
