"""What a factor would cost, whether there is room for it, and whether it is wanted."""

from __future__ import annotations

from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..backend.csr import stored_count
from ..policy.choice import Choice
from ..policy.prices import FactorSize, Outlook
from ..settings import MULTIGRID_PREFIX
from ..space.memory import has_room
from .causes import NoFactor
from .fill import estimated_entries

BYTES_OF_ENTRY = 12  # in AIJ storage


class Prospect:
    """For the matrices of about this one's pattern. The methods are collective."""

    def __init__(self, matrix: PETSc.Mat, nodal_size: int, collectives: Collectives) -> None:
        rows, ranks = matrix.getSize()[0], collectives.comm.size
        self._collectives, self._stored = collectives, stored_count(matrix)
        self.estimate = estimated_entries(matrix, nodal_size, collectives)
        self._size, self.is_analysed = FactorSize(rows, self.estimate, ranks), False
        self.choice = Choice(Outlook.of_multigrid(rows, self._stored, ranks), Outlook.of_factor(self._size))

    def admit(self, multiple: float, size: FactorSize) -> None:
        """After an analysis, which tells the size exactly."""
        self._size, self.is_analysed, self.choice.outlooks[True] = size, True, Outlook.of_factor(size)
        self.require_room(multiple, asks_system=True)

    def require_room(self, multiple: float, asks_system: bool) -> None:
        """Raises NoFactor beyond this multiple of the matrix's memory, or beyond what the nodes can spare."""
        needed = self._size.bytes / (BYTES_OF_ENTRY * max(self._stored, 1))
        if needed > multiple:
            raise NoFactor(
                f"it would take {needed:.1f} times the matrix's memory, "
                f"and -{MULTIGRID_PREFIX}factor_memory is {multiple:g}"
            )
        if asks_system and not has_room(self._size.bytes, self._collectives):
            raise NoFactor("it would take more than half of the free memory")
