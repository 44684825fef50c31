"""The stiff region of a multigrid cycle: where it lies, and its factor."""

from __future__ import annotations

from contextlib import ExitStack

from petsc4py import PETSc

from ..amg.cycle import Cycle
from ..amg.stiff_region import StiffRegion, find_stiff_nodes
from ..backend.arrays import Array, any_of_node
from ..direct.packages import WITH_PETSC, Form, NoFactor, is_offered
from ..direct.solver import STIFF, Analysis, DirectSolver
from ..policy.budget import AIJ_ENTRY, FOOTPRINT, LARGE
from ..policy.cost_model import FactorSize
from .method import OverBudget, Problem

SEARCH = 8  # iterations that a search takes


class KeptRegion:
    """`rows` marks the region, and outlives `solver`, which belongs to one matrix. Collective."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self._comm, self._resources = comm, ExitStack()
        self._direct: dict[Form, DirectSolver] = {}  # which keeps its analysis while the region stays
        self.solver: StiffRegion | None = None
        self.forget()

    def drop_factor(self) -> None:
        self._resources.close()
        for each in self._direct.values():
            each.close()
        self._direct = {}
        self.solver, self.size, self.own_bytes, self._refusal = None, FactorSize(), 0.0, ""

    def forget(self) -> None:
        self.drop_factor()
        self.found: Array | None = None
        self.rows: Array | None = None

    def seek(self, cycle: Cycle) -> bool:
        """True if stiff nodes lie outside the old region."""
        fine, before, self.found = cycle.levels[0].matrix, self.found, None
        if (found := find_stiff_nodes(fine, cycle.apply)) is None:
            return False
        is_stiff, self.found = (marks.repeat(fine.size) for marks in found)
        return bool(fine.collectives.sum(before is None or (is_stiff > before).any())[0])

    def choose_rows(self, given: Array | None, size: int) -> None:
        """Those that a search has found, and the nodes of `size` rows that have a `given` one."""
        self.rows = self.found
        if given is not None:
            nodes = any_of_node(given, size).repeat(size)
            self.rows = nodes if self.found is None else nodes | self.found

    def factor(self, matrix: PETSc.Mat, is_lone: Array, problem: Problem, other_bytes: float) -> None:
        """If memory allows it beside the `other_bytes` of the multigrid."""
        if (rows := self.rows) is None:
            return self.drop_factor()
        self._resources.close()
        self.solver, form = None, Form.CHOLESKY if problem.skew_rows is None else Form.LU

        def factored(square: PETSc.Mat) -> DirectSolver:
            choices = WITH_PETSC[form is Form.LU :] if self._comm.size == 1 else ["mumps"]
            if (package := next(filter(is_offered, choices), None)) is None:
                raise NoFactor("this PETSc lacks MUMPS")
            direct = self._direct.setdefault(form, DirectSolver(self._comm, STIFF, [package]))
            direct.users_options = problem.request.direct_options
            direct.factor(square, form, admit=admit)
            return direct

        def admit(analysis: Analysis) -> None:
            own_rows, entries = problem.own_size
            self.own_bytes = analysis.own_bytes + 4 * AIJ_ENTRY * entries * rows.sum() / max(own_rows, 1)
            problem.require_budget(other_bytes + self.own_bytes)
            most = FOOTPRINT.per_region_row * max(matrix.getSize()[0], LARGE)
            if not problem.request.budget.option and problem.collectives.sum(self.own_bytes)[0] > most:
                raise NoFactor("its factor needs a memory budget")

        try:
            self.solver = StiffRegion(matrix, rows, is_lone, factored, self._resources)
            self.size = FactorSize(self.solver.total, self.solver.analysis.entries, matrix.getComm().size)
        except (NoFactor, OverBudget) as cause:
            self.drop_factor()
            self._refusal = str(cause)

    def view(self) -> list[str]:
        if self.solver:
            return [f"stiff region: {self.solver.total} unknowns, solved exactly"]
        return [f"stiff region: not solved exactly: {self._refusal}"] if self._refusal else []
