"""The KSP's PC during one solve."""

from __future__ import annotations

import functools

from petsc4py import PETSc

from ..backend import capi
from ..backend.events import Stopwatch
from ..backend.vectors import Vector
from ..policy.reuse import Progress
from ..preconditioner.interface import Cause, Context, ReusablePC, State
from .operator import Operator


class Preconditioner:
    """Applies it, counts that work, and holds its latest `state`."""

    def __init__(self, context: Context, reusable: ReusablePC, state: State, operator: Operator) -> None:
        self.context, self.reusable, self.state = context, reusable, state
        self._operator, self._collectives, pc = operator, operator.collectives, context.pc
        self._apply = operator.users(pc.applyTranspose if operator.transposed else pc.apply)
        self.generation = 0  # counts its changes within the solve
        self.kind, self.watch = pc.getType(), Stopwatch()
        self.applications, self.flops = 0, 0.0  # the flops are those of one application on this rank

    @functools.cached_property
    def _consistent(self) -> Vector:
        return self._operator.vector()

    def refresh(self, cause: Cause, progress: Progress) -> bool:
        """True if it has changed."""
        if (state := self.reusable.refresh(self.context, cause, progress)) is None:
            return False
        if state.fast_copy is not self.state.fast_copy:
            self._operator.drop_copy()
        self.state, self.generation = state, self.generation + 1
        return True

    def apply(self, residual: Vector, result: Vector) -> None:
        if not self.applications:  # a solve that needs none can spare a set-up
            self.refresh(Cause.FIRST_APPLICATION, Progress(0, 0.0))
        if self._operator.remove_null_space and self.state.contrast and not self._operator.symmetry:
            # Our coarse solve would magnify that part of the rounding.
            self._consistent.assign(residual.array)
            self._operator.remove_null_space((residual := self._consistent).vec)
        before = PETSc.Log.getFlops() if self.applications < 2 else None
        with self.watch:
            self._collectives.attempt(self._apply, residual.vec, result.vec)
        if before is not None:
            self.flops = PETSc.Log.getFlops() - before
        self.applications += 1
        if self._operator.remove_null_space:
            self._operator.remove_null_space(result.vec)

    def has_failed(self) -> bool:
        return bool(self._collectives.sum(capi.has_failed(self.context.pc))[0])
