"""What a factor would cost, and whether there is room for it."""

from __future__ import annotations

from ..backend.collectives import Collectives
from ..backend.memory import has_room
from ..direct.fill import bulk, estimated_entries
from ..direct.packages import NoFactor, analysis_bytes, modelled_bytes
from ..matrix.dense_rows import without_dense_rows
from ..policy.budget import AIJ_ENTRY, copy_bytes
from ..policy.choice import is_other_pattern
from ..policy.cost_model import CostEstimate, FactorSize
from ..settings import MULTIGRID_PREFIX
from .method import Problem, Refusal

BYTES_TO_ANALYSE = 20  # for each entry of A, on rank 0, where the packages gather and order the pattern
NEGLIGIBLE = 2**22  # bytes, for which no limit is looked at but the user's
# Shares of the free memory. A factor that merely saves time leaves room for the space and the program.
WANTED_SHARE, NEEDED_SHARE = 0.5, 0.85
THIN = 0.7  # the bulk up to which a quick ordering serves, as on a plane


class FactorEstimate:
    """For the matrices of about this one's pattern. An analysis replaces the guess. Collective."""

    def __init__(self, problem: Problem, collectives: Collectives) -> None:
        matrix, _ = problem.canonical(keeps_skew=problem.request.has_fallback)
        self._collectives, self._stored, rows = collectives, problem.entries, matrix.getSize()[0]
        with without_dense_rows(matrix, collectives) as (sparse, dense):  # the packages order those last
            entries = estimated_entries(sparse, problem.structure.nodes.size, collectives) + dense * rows
        self.is_thin = not dense and bulk(entries, rows) < THIN
        self._size, self._is_analysed = FactorSize(rows, entries, collectives.comm.size), False
        self._bytes = modelled_bytes(entries, rows, problem.entries)
        self._own_bytes = self._bytes / collectives.comm.size

    def suits(self, problem: Problem) -> bool:
        return not is_other_pattern(problem.entries, self._stored)

    def _is_trusted(self, problem: Problem) -> bool:
        """The guess can be several times too high, so it refuses no needed factor."""
        return self._is_analysed or not problem.wants_factor

    def cost(self, problem: Problem) -> CostEstimate | Refusal:
        """Beyond the user's limit it is refused, and beyond the default one kept in reserve."""
        excess = self._excess(problem) if self._is_trusted(problem) else None
        if excess and (problem.request.settings.is_memory_given or not problem.request.has_fallback):
            if self._is_analysed or not problem.request.has_fallback:
                return Refusal(excess)
        return CostEstimate.of_factor(self._size)._replace(objection=excess)

    def _excess(self, problem: Problem) -> str | None:
        settings = problem.request.settings
        others = problem.request.other_factors
        if not settings.is_memory_given and (problem.needs_factor or self._bytes + others < NEGLIGIBLE):
            return None
        multiple = (self._bytes + others) / (AIJ_ENTRY * max(self._stored, 1))
        if multiple <= settings.factor_memory:
            return None
        subject = "with those of other sequences it" if others else "it"
        return (
            f"{subject} would take {multiple:.1f} times the matrix's memory, "
            f"and -{MULTIGRID_PREFIX}factor_memory is {settings.factor_memory:g}"
        )

    def require_room_for_analysis(self, problem: Problem, is_held: bool) -> None:
        """Raises NoFactor. `is_held` says that a factor of this size has its memory already."""
        if not is_held:
            gathered = BYTES_TO_ANALYSE * self._stored
            own = gathered * self._collectives.is_root
            own += 0 if self._collectives.alone else analysis_bytes(problem.matrix)
            if self._is_trusted(problem):
                problem.require_budget(self.budgeted_bytes(problem, self._own_bytes))
                self._require_room(problem, self._bytes, self._own_bytes)
            problem.require_budget(self.budgeted_bytes(problem, own))
            self._require_room(problem, gathered, own, "its analysis")

    def budgeted_bytes(self, problem: Problem, own_bytes: float) -> float:
        """With a copy of the matrix, if it takes one."""
        is_copied = problem.structure.copies(problem.inspection)
        copy = copy_bytes(problem.own_size[1] * is_copied, self._collectives.comm.size)
        return own_bytes + copy

    def admit(self, problem: Problem, size: FactorSize, own_bytes: float) -> None:
        """After an analysis. Raises NoFactor."""
        self._size, self._own_bytes, self._is_analysed = size, own_bytes, True
        (self._bytes,) = self._collectives.sum(own_bytes)
        if excess := self._excess(problem):
            raise NoFactor(excess)
        self._require_room(problem, self._bytes, own_bytes)

    def _require_room(self, problem: Problem, total: float, own: float, subject: str = "it") -> None:
        share = NEEDED_SHARE if problem.needs_factor else WANTED_SHARE
        if total > NEGLIGIBLE and not has_room(own, share, self._collectives):
            raise NoFactor(
                f"{subject} would take {total / 1e6:.0f} MB, more than {share:.0%} of the free memory"
            )
