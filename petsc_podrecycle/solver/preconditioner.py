"""The user's PC during one solve."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..backend import capi
from ..backend.likeness import Drift
from ..backend.vectors import Vector
from .operator import Operator


class Preconditioner:
    """`set_up` is given if the PC is that of an earlier matrix. With `keep` it serves until `rebuild`."""

    def __init__(
        self, pc: PETSc.PC, operator: Operator, rebuilt: bool, set_up: Callable[[], None] | None, keep: bool
    ) -> None:
        self._pc, self._operator, self._collectives = pc, operator, operator.collectives
        self._apply = operator.users(pc.applyTranspose if operator.transposed else pc.apply)
        self._set_up, self.rebuilt, self.is_kept = set_up, rebuilt, keep and set_up is not None
        self.drift: Drift | None = None  # from the matrix that a kept PC was built for
        self.fresh_contraction = 1.0  # of ‖r‖ in one step, when the PC was last new
        self.cycle_contrast = 0.0  # of the diagonal if the PC is our own multigrid cycle, else 0
        self.is_definite = True  # as far as it knows
        self.is_factor = self.is_exact = False  # it inverts the operator: when rebuilt; now
        self.generation = 0  # counts the changes within the solve
        self.kind = pc.getType()
        self.is_trivial = self.kind in ("none", "jacobi")  # cheap, though it logs few flops or none
        self.applications = 0
        self.flops = self.setup_flops = 0.0  # of one application and one set-up, on this rank

    def rebuild(self) -> None:
        if self.is_kept:
            self.note_change()
            self.is_exact = self.is_factor
        set_up, self._set_up, self.is_kept = self._set_up, None, False
        if set_up is not None:
            before = PETSc.Log.getFlops()
            set_up()
            self.setup_flops, self.rebuilt = PETSc.Log.getFlops() - before, True

    def note_change(self) -> None:
        self.generation += 1

    def apply(self, residual: Vector, result: Vector) -> None:
        if self._set_up is not None and not self.is_kept:
            self.rebuild()
        if self.applications > 1:
            self._collectives.attempt(self._apply, residual.vec, result.vec)
        else:
            before = PETSc.Log.getFlops()
            self._collectives.attempt(self._apply, residual.vec, result.vec)
            self.flops = PETSc.Log.getFlops() - before
        self.applications += 1
        if self._operator.remove_null_space:
            self._operator.remove_null_space(result.vec)

    def has_failed(self) -> bool:
        return bool(self._collectives.sum(capi.has_failed(self._pc))[0])
