"""Analyse, factor and solve, by one of PETSc's packages. A PC would not stop after the analysis."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_void_p
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives, roll_call
from ..backend.database import Database
from ..backend.owned import owned
from ..matrix import kernels
from ..matrix.program import Step, of_petsc
from . import packages
from .isolation import isolated
from .packages import Form, Mumps, NoFactor, Package, ShortOfWorkSpace

FACTOR, COARSE, STIFF = (f"podrecycle_{name}_" for name in ("factor", "coarse", "stiff"))  # the prefixes
OF_PACKAGES = ("mat_mumps_", "mat_cholmod_")
USERS_OPTIONS = tuple(prefix + name for prefix in ("", FACTOR, COARSE, STIFF) for name in OF_PACKAGES)
FILL = 5  # the place of the expected fill in a MatFactorInfo
MORE_WORK_SPACE, MOST_SPARE = 4, 10**7  # ICNTL(14) grows by this factor at each retry, up to so many per cent


class Analysis(NamedTuple):
    """`entries` are those of the factors on all ranks, and `own_bytes` is the peak on this rank."""

    package: str
    entries: float
    own_bytes: float


def options_under(prefix: str, given: Mapping[str, str]) -> dict[str, str]:
    """Those for all solvers and, overriding them, those for the one with this prefix, without it."""
    common = {name: value for name, value in given.items() if name.startswith(OF_PACKAGES)}
    if prefix == COARSE:  # it would turn ranks into threads, and that level lies on too few
        common.pop(Mumps.THREADS, None)
    return common | {name.removeprefix(prefix): given[name] for name in given if name.startswith(prefix)}


def idle_options(given: Mapping[str, str], packages: Mapping[str, str]) -> list[str]:
    """Those that reach no solver. `packages` has the package of each solver in use, by its prefix."""

    def acts(name: str) -> bool:
        return any(
            option.startswith(f"mat_{package}_")
            for prefix, package in packages.items()
            for option in options_under(prefix, {name: ""})
        )

    return [name for name in given if not acts(name)]


class DirectSolver:
    """Takes a matrix of any assembled type, and keeps its analysis while the pattern stays. Collective.

    `users_options` are the PC's. Those under `prefix` also count if the global database has them. `choices`
    names the packages to try in turn; by default they are all that can make the form.
    """

    def __init__(self, comm: PETSc.Comm, prefix: str, choices: Sequence[str] = ()) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self._prefix, self._choices = prefix, choices
        self.users_options: Mapping[str, str] = {}
        self._retry_options: dict[str, str] = {}
        self._package: Package | None = None
        self._pattern: object = None
        self._held = ExitStack()

    @property
    def form(self) -> Form | None:
        """Of the last analysis."""
        return None if self._package is None else self._package.form

    @property
    def is_definite(self) -> bool:
        return self._package is None or self._package.is_definite

    def analyse(self, matrix: PETSc.Mat, form: Form) -> Analysis:
        """Ahead of `factor`, which then goes on from here. Raises NoFactor."""
        with _prepared(matrix, None) as aij:
            analysis = self._analyse(aij, form, is_thin=False)
            self._pattern = _pattern_of(aij)
        return analysis

    def factor(
        self,
        matrix: PETSc.Mat,
        form: Form,
        shift: Array | None = None,
        is_thin: bool = False,
        admit: Callable[[Analysis], None] = lambda analysis: None,
    ) -> None:
        """Of the matrix plus diag(`shift`). Raises NoFactor, as `admit` may after each analysis.

        `is_thin` says that the separators are small, so that a quick ordering serves as well as a dissection.
        """
        self._held.close()
        with ExitStack() as cleanup:
            aij = cleanup.enter_context(_prepared(matrix, shift))
            pattern = _pattern_of(aij)
            is_analysed = not self._collectives.sum(pattern != self._pattern)[0] and form is self.form
            while True:
                if not is_analysed:
                    admit(self._analyse(aij, form, is_thin))
                assert self._package is not None
                self._pattern = None  # MUMPS refuses to go on after a failure
                try:
                    self._run(self._package, "factorisation", aij)
                    break
                except ShortOfWorkSpace:
                    assert isinstance(self._package, Mumps)
                    if (spare := MORE_WORK_SPACE * max(20, self._package.spare_memory)) > MOST_SPARE:
                        raise
                    self._retry_options, is_analysed = {Mumps.SPARE_MEMORY: str(spare)}, False
            self._pattern = pattern
            if self._package.reads_matrix_in_solves:
                self._held.enter_context(owned(copy.copy(aij)))

    def _analyse(self, matrix: PETSc.Mat, form: Form, is_thin: bool) -> Analysis:
        """By the first package that succeeds: with 32-bit indices CHOLMOD ends where MUMPS goes on."""
        cause = f"this PETSc lacks {'CHOLMOD and ' * (form is Form.CHOLESKY and self._comm.size == 1)}MUMPS"
        for name in self._choices or packages.packages_for(form, self._comm.size):
            self.close()
            package = self._package = packages.BY_NAME[name](form)
            self._collectives.roll_call()
            with self._stand_in(matrix, package) as empty:
                kind, database = packages.LU if form is Form.LU else packages.CHOLESKY, Database(empty)
                capi.call("MatGetFactor", c_void_p(empty.handle), name.encode(), kind, byref(package.factor))
                capi.call("MatSetOptionsPrefix", package.factor, self._prefix.encode())
                in_database = {self._prefix + name: v for name, v in database.peek(*OF_PACKAGES).items()}
                options = package.options(is_thin)
                options = options | options_under(self._prefix, {**in_database, **self.users_options})
                try:
                    with database.overridden(options | self._retry_options):
                        self._run(package, "analysis", matrix)
                    self.analysis = Analysis(package.name, package.entries, package.peak_bytes(matrix))
                    return self.analysis
                except NoFactor as failure:
                    cause = str(failure)
                except PETSc.Error:
                    if Mumps.THREADS in options:  # PETSc has refused them, and would crash in MatDestroy
                        self._package = None
                    raise
        self.close()
        raise NoFactor(cause)

    @contextmanager
    def _stand_in(self, matrix: PETSc.Mat, package: Package) -> Iterator[PETSc.Mat]:
        """MatGetFactor reads a matrix's prefix and SPD flag, which are not ours to set on the user's."""
        with owned(PETSc.Mat().create(matrix.getComm())) as empty:
            empty.setSizes(matrix.getSizes())
            empty.setType("seqsbaij" if package.name == "cholmod" else matrix.getType())
            empty.setPreallocationNNZ((0, 0))
            empty.assemble()
            empty.setOptionsPrefix(self._prefix)
            empty.setOption(PETSc.Mat.Option.SYMMETRIC, package.form is not Form.LU)
            empty.setOption(PETSc.Mat.Option.SPD, package.form is Form.CHOLESKY)
            yield empty

    def _run(self, package: Package, step: str, matrix: PETSc.Mat) -> None:
        is_lu, is_analysis, code = package.form is Form.LU, step == "analysis", 0
        function = f"Mat{'LU' if is_lu else 'Cholesky'}Factor{'Symbolic' if is_analysis else 'Numeric'}"
        event = f"Mat{'LUFactor' if is_lu else 'CholFctr'}{'Sym' if is_analysis else 'Num'}"
        info = np.zeros(64)  # a MatFactorInfo, with room to spare
        info[FILL] = 5
        with ExitStack() as cleanup:
            orderings = [c_void_p()] * is_analysis * (1 + is_lu)
            if is_analysis and package.needs_ordering:
                rows, _ = (cleanup.enter_context(owned(each)) for each in matrix.getOrdering("nd"))
                orderings = [c_void_p(rows.handle)]
            self._collectives.roll_call()
            try:
                given = cleanup.enter_context(package.input(matrix))
                with isolated(event):
                    capi.call(function, package.factor, given, *orderings, c_void_p(info.ctypes.data))
            except MemoryError:
                code = packages.NO_MEMORY
            except PETSc.Error as error:
                if (code := error.ierr) not in (packages.NO_MEMORY, packages.IN_LIBRARY, *packages.BAD_PIVOT):
                    raise  # such as an option's bad value
        package.check(code, step)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool = False) -> None:
        assert self._package is not None
        self._collectives.roll_call()
        name = "MatSolveTranspose" if transposed and self.form is Form.LU else "MatSolve"
        capi.call(name, self._package.factor, c_void_p(rhs.handle), c_void_p(solution.handle))

    def solve_step(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> Step:
        """Valid until the next analysis."""
        assert self._package is not None
        return of_petsc("MatSolve", self._package.factor.value, rhs.handle, solution.handle)

    def close(self) -> None:
        self._held.close()
        if self._package is not None:
            capi.call("MatDestroy", byref(self._package.factor))
        self._package = self._pattern = None


def _pattern_of(matrix: PETSc.Mat) -> tuple[int, ...]:
    with csr.local_rows(matrix) as rows:
        return kernels.digest(rows.pattern)


@contextmanager
def _prepared(matrix: PETSc.Mat, shift: Array | None) -> Iterator[PETSc.Mat]:
    """As SEQAIJ on one rank and MPIAIJ on several. Any shift makes it store its whole diagonal."""
    with ExitStack() as cleanup:
        if shift is not None or matrix.getType() not in ("seqaij", "mpiaij"):
            matrix = cleanup.enter_context(owned(csr.aij_copy(matrix)))
        if shift is not None:
            first, last = matrix.getOwnershipRange()
            numbers, comm = np.arange(first, last + 1, dtype=PETSc.IntType), matrix.getComm()
            roll_call(comm)
            added = cleanup.enter_context(owned(PETSc.Mat().create(comm)))
            added.setSizes(matrix.getSizes(), matrix.getBlockSize())
            added.setType(matrix.getType())
            added.setPreallocationCSR((numbers - numbers[0], numbers[:-1], shift))
            matrix.axpy(1.0, added, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if matrix.getComm().size == 1:
            matrix = cleanup.enter_context(owned(matrix.getDiagonalBlock()))
        yield matrix
