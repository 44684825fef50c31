"""The peer that keeps a factor or a multigrid hierarchy from one system to the next."""

from __future__ import annotations

import time

from petsc4py import PETSc

from ..backend import capi


class LaggedPC:
    """Goes by the clock: it sets up anew once a solve takes longer than the mean since the last time."""

    def __init__(self, most_iterations: int) -> None:
        self._most_iterations = most_iterations  # with an old PC
        self._times: list[float] = []
        self.abandoned_iterations = 0  # in the last solve

    def forget(self) -> None:
        self._times = []

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Collective."""
        comm, limit, self.abandoned_iterations = ksp.getComm().tompi4py(), ksp.max_it, 0
        if self._times:
            start = time.perf_counter()
            capi.set_reused(ksp, True)
            ksp.setTolerances(max_it=min(limit, self._most_iterations))
            ksp.solve(rhs, solution)
            ksp.setTolerances(max_it=limit)
            if ksp.getConvergedReason() > 0:
                spent = comm.bcast(time.perf_counter() - start)
                self._times = [*self._times, spent] if spent * len(self._times) < sum(self._times) else []
                return
            self.abandoned_iterations = ksp.getIterationNumber()
        start = time.perf_counter()
        capi.set_reused(ksp, False)
        ksp.solve(rhs, solution)
        self._times = [comm.bcast(time.perf_counter() - start)]
