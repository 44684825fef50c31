"""A factor or multigrid: begin with the one whose first solve looks cheaper, then rent or buy."""

from __future__ import annotations

from .prices import Outlook
from .renewal import running_mean

MARGIN = 0.85  # of multigrid's first solve, for a factor to begin, since later matrices cost it more
LASTING = 3  # a run of losses is expected to go on for this many times its length


class Choice:
    """Changes sides once the work lost to the other side exceeds the price of entering it."""

    def __init__(self, multigrid: Outlook, factor: Outlook) -> None:
        self.outlooks = {False: multigrid, True: factor}  # by whether it is the factor's
        self.is_factor: bool | None = None  # the side in use
        self._seen: dict[tuple[bool, bool], float] = {}  # work of a solve, by side and whether A was new
        self._lost = self._foreseen = self._last_loss = 0.0
        self._patience, self._changes = 1.0, 0
        self._is_paid_for = False  # the next solve, by the entry

    def _expected(self, is_factor: bool, is_new_matrix: bool) -> float:
        outlook = self.outlooks[is_factor]
        modelled = outlook.new_matrix if is_new_matrix else outlook.same_matrix
        seen = self._seen.get((is_factor, is_new_matrix), modelled)
        return min(seen, modelled) if is_factor else seen  # a factor can always be renewed

    def _is_worth_leaving(self, loss: float) -> bool:
        return self._lost + loss > self._patience * self.outlooks[not self.is_factor].entry

    @property
    def wants_factor(self) -> bool:
        if self.is_factor is None:
            multigrid, factor = self.outlooks[False], self.outlooks[True]
            return factor.entry + factor.same_matrix < MARGIN * (multigrid.entry + multigrid.same_matrix)
        return self.is_factor != self._is_worth_leaving(self._foreseen)

    def is_overdue(self, work: float, is_new_matrix: bool) -> bool:
        """Within a solve that has taken `work` so far. The rest of it, or the next, will lose as much."""
        return self._is_worth_leaving(2 * (work - self._expected(not self.is_factor, is_new_matrix)))

    def note_side(self, is_factor: bool) -> None:
        if is_factor != self.is_factor:
            self._changes += 1
            self._patience *= 2 if self._changes > 2 else 1  # each return makes the next change wait longer
            self.is_factor, self._lost, self._foreseen = is_factor, 0.0, 0.0
            self._last_loss = 0.0
            self._is_paid_for = is_factor

    def note_failure(self) -> None:
        """Of a factorisation. Each doubles the wait for the next attempt."""
        self.is_factor, self._lost, self._foreseen = False, 0.0, 0.0
        self._patience *= 2

    def note_abandoned(self, work: float, is_new_matrix: bool) -> None:
        """An overdue solve, which was about half done."""
        self.note_solve(2 * work, is_new_matrix)

    def note_solve(self, work: float, is_new_matrix: bool) -> None:
        """`work` holds the renewals for this solve."""
        if self._is_paid_for:
            self._is_paid_for = False
            return
        side = bool(self.is_factor)
        loss = work - self._expected(not side, is_new_matrix)
        self._lost = max(0.0, self._lost + loss)
        # No return on a forecast: multigrid's first solves are its worst, until the space has learned.
        is_run = loss > 0 and self._last_loss > 0 and self._changes < 2
        self._foreseen = self._foreseen + LASTING * loss if is_run else 0.0
        self._last_loss = loss
        self._seen[side, is_new_matrix] = running_mean(self._seen.get((side, is_new_matrix)), work)
