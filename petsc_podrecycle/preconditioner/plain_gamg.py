"""PETSc's GAMG with its own cycle, for the matrices that the kernels cannot take."""

from __future__ import annotations

from petsc4py import PETSc

from ..amg.gamg import configured
from ..backend import capi, csr
from ..backend.collectives import Collectives
from ..backend.log import Kind
from ..matrix.kernels import digest
from ..policy.ageing import Part
from ..policy.budget import multigrid_bytes
from ..policy.cost_model import CostEstimate
from ..settings import GAMG
from .interface import State
from .method import Built, Problem


class PlainGamg:
    """GAMG as `options()` has it."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._collectives = Collectives(comm.tompi4py())
        self._pc: PETSc.PC | None = None
        self._pattern: object = None

    def estimate(self, problem: Problem) -> CostEstimate:
        return CostEstimate()

    def update(self, problem: Problem, parts: Part, cause: str) -> Built:
        request, own_bytes = problem.request, multigrid_bytes(*problem.own_size, 1, uses_gamg=True)
        if not problem.matrix.getSize()[0]:
            self.close()
            return Built()
        problem.require_budget(own_bytes)
        with csr.as_aij(problem.matrix) as aij:
            pattern = None
            if aij.getType() in csr.TYPES:
                with csr.local_rows(aij) as rows:
                    pattern = digest(rows.pattern)
            # GAMG would keep its products on the word of the nonzero state.
            if self._collectives.sum(pattern != self._pattern)[0]:
                self.close()
            options = {name: str(value) for name, value in GAMG.items()} | request.gamg.given
            with configured(request.pc, options, self._pc) as gamg:
                self._pc, self._pattern = gamg, pattern
                gamg.setReusePreconditioner(False)
                capi.forget_set_up(gamg.handle)
                gamg.setOperators(aij)
                gamg.setUp()
                gamg.setReusePreconditioner(True)  # else it would follow the matrix at an application
        request.log.add(Kind.BUILT, "hierarchy", "GAMG's follows every matrix")
        return Built(State(own_bytes=own_bytes))

    def apply(self, source: PETSc.Vec, target: PETSc.Vec, transposed: bool) -> None:
        if self._pc is not None:  # else there are no rows
            (self._pc.applyTranspose if transposed else self._pc.apply)(source, target)

    def close(self) -> None:
        if self._pc is not None:
            self._pc.destroy()
        self._pc = None

    def view(self) -> list[str]:
        return ["GAMG's own cycle"]
