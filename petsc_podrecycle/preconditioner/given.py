"""What a program tells of a coupled system besides its entries: fields, their modes, a Schur complement."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.vectors import diagonal_entries
from ..matrix.fields import Labels, labels_from
from ..matrix.modes import attached_modes, orthonormal


def _rows_of(index_sets: Sequence[PETSc.IS]) -> list[Array]:
    with ExitStack() as cleanup:
        return [cleanup.enter_context(owned(each)).getIndices() for each in index_sets]


def labels_of(pc: PETSc.PC, matrix: PETSc.Mat, collectives: Collectives) -> Labels | None:
    """From the blocks of a MatNest, or else from the PC's DM. Collective, as are the others."""
    if matrix.getType() == "nest":
        rows, columns = matrix.getNestISs()
        _rows_of(columns)  # which destroys them
        return labels_from(_rows_of(rows), matrix, "the MatNest", collectives)
    with ExitStack() as cleanup:
        if not (dm := cleanup.enter_context(owned(pc.getDM()))).handle:
            return None
        collectives.roll_call()
        fields = capi.fields_of(dm)
    # The components of a DMDA are no fields, and a part of a fieldsplit may have the whole's DM.
    fits = len(fields) not in (0, matrix.getBlockSize()) and sum(map(len, fields)) == matrix.getLocalSize()[0]
    return None if collectives.sum(not fits)[0] else labels_from(fields, matrix, "the DM", collectives)


def modes_of(matrices: Sequence[PETSc.Mat], collectives: Collectives) -> Array | None:
    """The first near null space that one of them has, or a diagonal block of a MatNest."""
    with ExitStack() as cleanup:
        for matrix in matrices:
            (first, last), parts = matrix.getOwnershipRange(), [(matrix, slice(None))]
            if matrix.getType() == "nest":
                rows, columns = map(_rows_of, matrix.getNestISs())
                blocks = (
                    cleanup.enter_context(owned(matrix.getNestSubMatrix(i, i))) for i in range(len(rows))
                )
                parts += [(block, each - first) for block, each in zip(blocks, rows) if block.handle]
            for block, places in parts:
                if (space := cleanup.enter_context(owned(block.getNearNullSpace()))).handle:
                    own = attached_modes(space, block)
                    modes = np.zeros((last - first, own.shape[1]), own.dtype)
                    modes[places] = own
                    return orthonormal(modes, collectives)
    return None


def holds_schur_complement(pmat: PETSc.Mat, operator: PETSc.Mat, collectives: Collectives) -> bool:
    """Is the operator a saddle point, from which the Pmat differs in its second block alone?"""
    if pmat.handle == operator.handle:
        return False
    if not all(capi.is_assembled(each) or each.getType() == "nest" for each in (pmat, operator)):
        return False
    own, others = diagonal_entries(operator).real, diagonal_entries(pmat).real
    differs = ~np.isclose(own, others, atol=0)
    in_first, in_second = collectives.sum((differs & (own > 0)).any(), (differs & (own <= 0)).any())
    return bool(in_second and not in_first)
