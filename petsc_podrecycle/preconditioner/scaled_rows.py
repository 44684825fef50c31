"""For a matrix whose rows the program has scaled: M⁻¹ = N⁻¹ D, where N stands for the symmetric D A."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.owned import owned
from ..backend.vectors import scale, view_of
from ..policy.ageing import Part
from ..policy.budget import AIJ_ENTRY
from ..policy.cost_model import CostEstimate, Prices
from .interface import State
from .method import Built, InnerPC, Problem, Refusal


class ScaledRows:
    def __init__(self, comm: PETSc.Comm, new_inner: Callable[[], InnerPC]) -> None:
        self._comm, self._new_inner, self._factors = comm, new_inner, np.zeros(0)
        self._inner: InnerPC | None = None

    def estimate(self, problem: Problem) -> CostEstimate | Refusal:
        if problem.coupling.factors is None:
            return Refusal("no scaling of the rows makes the matrix symmetric")
        return CostEstimate.of_fallback(problem.matrix.getSize()[0], problem.entries, self._comm.size)

    def update(self, problem: Problem, parts: Part, cause: str) -> Built:
        request, copy_bytes = problem.request, AIJ_ENTRY * problem.own_size[1]
        problem.require_budget(copy_bytes)
        assert problem.coupling.factors is not None
        self._factors, self._inner = problem.coupling.factors, self._inner or self._new_inner()
        with ExitStack() as cleanup:
            copy = cleanup.enter_context(owned(csr.aij_copy(problem.matrix)))
            scale(copy, self._factors, None)
            copy.setNearNullSpace(cleanup.enter_context(owned(problem.matrix.getNearNullSpace())))
            copy.setNullSpace(cleanup.enter_context(owned(problem.matrix.getNullSpace())))
            built = self._inner.update(copy, request.for_block(copy_bytes, request.given_modes))
        product, inner = 2 * problem.entries, built.state.prices or Prices()
        prices = Prices(product + inner.iteration, product, inner.cycle)
        state = State(
            is_definite=False,
            contrast=built.state.contrast,
            prices=prices,
            own_bytes=built.own_bytes + copy_bytes,
        )
        return Built(state, work=8 * product + built.work)

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        assert self._inner is not None
        with source.getBuffer(readonly=True) as residual:
            scaled = residual * (1.0 if transposed else self._factors)
        with view_of(scaled, self._comm) as rhs:
            self._inner.method.apply(rhs, target, transposed)
        if transposed:
            with target as result:
                result *= self._factors

    def view(self) -> list[str]:
        assert self._inner is not None
        return [
            "scaled rows: a scaling makes the matrix symmetric",
            *(f"  {line}" for line in self._inner.method.view()),
        ]

    def close(self) -> None:
        if self._inner is not None:
            self._inner.close()
