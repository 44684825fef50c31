"""The hierarchy with one level: a factor of A, kept while the solves with it are cheap."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.factorisation import Factorisation, Form, package_for
from ..backend.likeness import Drift, is_same_product, logs_of
from ..backend.owned import owned
from ..backend.symmetry import UNSYMMETRIC, asymmetry, random_pair
from ..backend.vectors import entries_of, image_under
from ..policy.prices import FactorSize, Prices
from ..policy.renewal import Progress, Renewal
from . import kernels
from .causes import Broken, NoFactor
from .fill import bulk
from .gamg import as_aij

MOST_SPREAD = math.log(10)  # of log(d / d₀); beyond it ‖M⁻¹r‖ with an old factor could hide an error
NULL_SHIFT = 1e-12  # share of the diagonal that makes a matrix with a null space definite
SINGULAR = 1e-15  # an eigenvalue of D⁻¹A that is all rounding
THIN = 0.7  # the bulk up to which a quick ordering serves, as on a plane
STEADY = 8  # factorisations in a row that needed less than their form, after which a simpler one is tried
USUAL_DIGITS = 6.0


class KeptFactor:
    """The methods are collective. It holds no reference to the user's matrix."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._collectives = comm, Collectives(comm.tompi4py())
        self._factorisation: Factorisation | None = None
        self.close()

    def close(self) -> None:
        self._drop()
        self.size, self.renewal = FactorSize(), Renewal(price=0.0, is_exact=True)
        self.version: object = None  # of the matrix last followed
        self.asymmetry, self.is_definite, self.is_new = 0.0, True, True
        self.matrices = self.factorisations = self.analyses = 0
        self.work = 0.0  # of renewals, until someone books it
        self._pair = self._image = self._logs = self._factored_logs = np.zeros(0)
        self._held = self._factored_held = np.zeros(0, int)
        self._pattern: object = None
        self._entries_of_matrix, self._simpler_in_a_row = 0.0, 0

    def _drop(self) -> None:
        if self._factorisation is not None:
            self._factorisation.destroy()
        self._factorisation = None

    def follow(self, matrix: PETSc.Mat, diagonal: Array, dirichlet_rows: Array | None) -> None:
        """Tell by two products whether the matrix is symmetric, and whether it is the last one.

        Where the user's matrix keeps the columns of `dirichlet_rows`, CG must stay out of those rows, so a
        factor that couples them to the others is of no use.
        """
        collectives, sizes = self._collectives, np.where(diagonal == 0, 1, abs(diagonal))
        if self.version is None:
            self._pair, self._image = random_pair(len(sizes), self._comm.rank), np.zeros(len(sizes))
        roots = np.sqrt(sizes)
        probes = self._pair / roots
        images = np.array([image_under(matrix, probe) for probe in probes])
        self.asymmetry = asymmetry(self._pair, images / roots, collectives)
        if math.isnan(self.asymmetry):
            raise Broken("the matrix holds NaN or Inf")
        self.is_new = not is_same_product(images[0], self._image, probes[0], sizes, collectives)
        self.version, self._image, self._logs = capi.version_of(matrix), images[0].copy(), logs_of(diagonal)
        self.matrices += self.is_new
        self._held = np.zeros(0, int) if dirichlet_rows is None else np.flatnonzero(dirichlet_rows)
        if self.is_new and self._factorisation is not None:
            drift = Drift(self._logs, self._factored_logs, collectives)
            self.renewal.note_matrix(drift.greatest)
            is_newly_held = dirichlet_rows is not None and bool(
                collectives.sum(not np.isin(self._held, self._factored_held).all())[0]
            )
            if drift.spread > MOST_SPREAD or is_newly_held:
                self.renewal.request()

    def renew(
        self, matrix: PETSc.Mat, estimate: float, may_pivot: bool, admit: Callable[[FactorSize], None]
    ) -> None:
        """If that is due. `admit` sees the size after each analysis, and may raise NoFactor."""
        last = self._factorisation
        if last is not None and not self.renewal.is_due and (may_pivot or last.form is Form.CHOLESKY):
            return
        with self._definite_version(matrix) as aij:
            for form in self._forms(may_pivot):
                if self._factors(aij, form, estimate, admit):
                    break
            else:
                raise NoFactor(f"the matrix is {'singular' if may_pivot else 'not positive definite'}")
        self._factored_logs, self.factorisations = self._logs, self.factorisations + 1
        self._factored_held = self._held
        self.renewal.price = self.size.factorisation / self.iteration
        self.renewal.note_renewal()
        self.work += self.size.factorisation

    def _forms(self, may_pivot: bool) -> list[Form]:
        """To be tried in turn. A change of form costs an analysis, so a general one stays for a while."""
        if self.asymmetry > UNSYMMETRIC:
            self._simpler_in_a_row = 0
            return [Form.LU]
        last = self._factorisation
        if may_pivot and last is not None and last.form is not Form.CHOLESKY:
            self._simpler_in_a_row = (self._simpler_in_a_row + 1) * (last.form is Form.LU or self.is_definite)
            if self._simpler_in_a_row < STEADY:
                return [last.form]
        return [Form.CHOLESKY, Form.LDLT][: 1 + may_pivot]

    @contextmanager
    def _definite_version(self, matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
        """In AIJ storage, and shifted if it has a null space."""
        with ExitStack() as cleanup:
            aij = cleanup.enter_context(as_aij(matrix))
            if cleanup.enter_context(owned(matrix.getNullSpace())).handle:
                aij = cleanup.enter_context(owned(aij.copy()))
                diagonal = cleanup.enter_context(owned(aij.getDiagonal()))
                diagonal.scale(1 + NULL_SHIFT)
                aij.setDiagonal(diagonal)
            if self._comm.size == 1:  # CHOLMOD would read MPIAIJ as SEQAIJ
                aij = cleanup.enter_context(owned(aij.getDiagonalBlock()))
            yield aij

    def _factors(
        self, matrix: PETSc.Mat, form: Form, estimate: float, admit: Callable[[FactorSize], None]
    ) -> bool:
        collectives, last, rows = self._collectives, self._factorisation, matrix.getSize()[0]
        with csr.local_rows(matrix) as local:
            pattern, stored = kernels.digest(local.pattern), len(local.own.values) + len(local.others.values)
        differing, self._entries_of_matrix = collectives.sum(pattern != self._pattern, stored)
        is_first = last is None or last.form is not form
        if last is None or is_first or differing:
            self._drop()
            if (package := package_for(form, self._comm.size)) is None:
                raise NoFactor("this PETSc lacks MUMPS")
            is_thin = bulk(estimate, rows) < THIN
            try:
                self._factorisation = last = Factorisation(matrix, form, package, is_thin)
            except PETSc.Error:
                raise NoFactor(f"the analysis by {package} failed") from None
            self._pattern, self._simpler_in_a_row = pattern, 0
            self.size = FactorSize(rows, last.entries, self._comm.size, package)
            self.work, self.analyses = self.work + self.size.analysis * bool(self.analyses), self.analyses + 1
            admit(self.size)
        if collectives.sum(not last.factor(matrix))[0]:
            return False
        self.is_definite = last.is_definite
        return not is_first or self._is_regular(matrix)

    def _is_regular(self, matrix: PETSc.Mat) -> bool:
        """A pivot that is all rounding passes unnoticed, so one step of inverse iteration looks for it."""
        roots = np.exp(self._logs / 2)
        with owned(matrix.createVecLeft()) as probe, owned(matrix.createVecRight()) as solution:
            probe.setArray(self._pair[0] * roots)
            self.apply(probe, solution)
            scaled = entries_of(solution) * roots
        overlap, square = self._collectives.sum(self._pair[0] @ scaled, scaled @ scaled)
        return bool(abs(overlap) > SINGULAR * square)

    def apply(self, residual: PETSc.Vec, result: PETSc.Vec, transposed: bool = False) -> None:
        assert self._factorisation is not None
        self._factorisation.solve(residual, result, transposed)

    @property
    def prices(self) -> Prices:
        return Prices(2 * self._entries_of_matrix, self.size.substitution, 1.0)

    @property
    def iteration(self) -> float:
        return self.size.iteration(self.prices.product)

    def note_solve(self, progress: Progress) -> None:
        """The digits of a solve that ends in a step or two say nothing of what was asked for."""
        self.renewal.note_solve(progress._replace(digits=USUAL_DIGITS))

    def description(self) -> list[str]:
        assert self._factorisation is not None
        entries = self.size.entries
        return [
            f"kept factor: {self._factorisation.form.value} by {self.size.package}",
            f"{entries:.0f} entries, {entries / self._entries_of_matrix:.1f} times those of A",
            f"{self.matrices} matrices, {self.factorisations} factorisations, {self.analyses} analyses",
        ]
