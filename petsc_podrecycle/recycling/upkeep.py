"""Tells the owner of a kept preconditioner how a solve goes, and has it renewed within one."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..backend.owned import owned
from ..policy.prices import SETUP_PER_FLOP, FactorSize
from ..policy.renewal import Progress, Renewal
from ..preconditioner.recycled import RecycledPC
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner

USUAL_DIGITS = 9.0  # that a kept factor must gain, to end as far below the tolerance as a fresh one


class UsersUpkeep:
    """Of the user's PC, under `pc_refresh auto`. The methods are collective."""

    def __init__(
        self,
        renewal: Renewal,
        pc: PETSc.PC,
        preconditioner: Preconditioner,
        operator: Operator,
        iteration_price: Callable[[], float],
    ) -> None:
        self._renewal, self._pc, self._preconditioner, self._operator = renewal, pc, preconditioner, operator
        self._iteration_price, self._lost = iteration_price, 0.0

    def is_overdue(self, progress: Progress, in_fallback: bool) -> bool:
        return self._preconditioner.is_kept and self._renewal.is_overdue(progress)

    def renew(self, progress: Progress, in_fallback: bool) -> None:
        self._lost = self._renewal.note_abandoned(progress)
        self._preconditioner.rebuild()

    def escalate(self, progress: Progress) -> bool:
        if was_kept := self._preconditioner.is_kept:
            self.renew(progress, in_fallback=True)
        return was_kept

    def note_solve(self, progress: Progress) -> float:
        """Returns the iterations lost to an old PC."""
        renewal, preconditioner = self._renewal, self._preconditioner
        if preconditioner.rebuilt:
            renewal.is_exact = preconditioner.is_exact
            renewal.price = self._price() or renewal.price
            renewal.note_renewal()
        if not preconditioner.applications:
            return 0.0
        return self._lost + renewal.note_solve(
            progress._replace(digits=USUAL_DIGITS) if renewal.is_exact else progress
        )

    def _price(self) -> float:
        """In iterations; 0 if the PC does not tell. The flops that factorisations log are far off."""
        operator = self._operator
        if self._preconditioner.is_exact:
            with owned(self._pc.getFactorMatrix()) as factor:
                entries = operator.collectives.comm.bcast(factor.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
            package = str(self._pc.getFactorSolverType())
            size = FactorSize(operator.matrix.getSize()[0], entries, package=package)
            return size.factorisation / size.iteration(operator.collectives.sum(operator.flops)[0])
        flops, iteration = (
            operator.collectives.sum(self._preconditioner.setup_flops)[0],
            self._iteration_price(),
        )
        return float(SETUP_PER_FLOP * flops / iteration) if flops > iteration / 10 else 0.0


def describe(preconditioner: Preconditioner, operator: Operator, multigrid: RecycledPC) -> None:
    """Give the solver what RecycledGAMG knows. Collective."""
    traits, _ = multigrid.facts_for(operator.matrix)
    preconditioner.is_exact, preconditioner.is_definite = traits.is_exact, traits.is_definite
    preconditioner.cycle_contrast = traits.contrast


class MultigridUpkeep:
    """Of RecycledGAMG. The methods are collective."""

    def __init__(
        self,
        multigrid: RecycledPC,
        ksp: PETSc.KSP,
        pc: PETSc.PC,
        preconditioner: Preconditioner,
        operator: Operator,
    ) -> None:
        self._multigrid, self._pc, self._preconditioner, self._operator = (
            multigrid,
            pc,
            preconditioner,
            operator,
        )
        self._may_change = self._may_renew = multigrid.may_change(ksp) and multigrid.is_set_up
        self._earlier = 0

    def is_overdue(self, progress: Progress, in_fallback: bool) -> bool:
        return self._may_renew and self._multigrid.selector.is_overdue(progress, in_fallback)

    def renew(self, progress: Progress, in_fallback: bool) -> None:
        self._multigrid.selector.note_abandoned(progress, in_fallback)
        self._set_up()

    def escalate(self, progress: Progress) -> bool:
        selector = self._multigrid.selector
        before = selector.name, selector.method.traits.is_stale
        while self._may_change and self._multigrid.is_set_up and selector.escalate(progress):
            self._set_up()
            if (selector.name, selector.method.traits.is_stale) != before or self._preconditioner.is_exact:
                return True
        return False

    def _set_up(self) -> None:
        self._may_renew, self._earlier = False, self._preconditioner.applications
        self._operator.drop_copy()
        self._multigrid.set_up_again(self._pc)
        self._preconditioner.note_change()
        describe(self._preconditioner, self._operator, self._multigrid)

    def note_solve(self, progress: Progress) -> float:
        if self._multigrid.selector.name == "factor":  # the stopping rule's own applications weigh here
            progress = progress._replace(steps=max(0, self._preconditioner.applications - self._earlier - 1))
        return self._multigrid.note_solve(progress)
