"""PETSc's fieldsplit as a peer, on the two fields that the matrix shows."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..matrix.fields import find_coupling
from ..matrix.inspection import Inspection, inspection_of
from ..matrix.modes import attached_modes, null_space_of, orthonormal
from ..matrix.nodes import find_nodes
from ..preconditioner.method import obstacle_to_kernels
from .peers import TUNED_GAMG


def second_field(matrix: PETSc.Mat, found: Inspection, collectives: Collectives) -> Array | None:
    """Marks its rows. Collective."""
    if not (found.has_constraints or (found.symmetry and not obstacle_to_kernels(matrix))):
        return None
    return find_coupling(matrix, found, None, collectives).is_second


def fieldsplit_options(has_schur_complement: bool) -> dict[str, Any]:
    """An upper block triangle, with one cycle of GAMG on each field. A Pmat may hold the Schur complement."""
    cycle = {"ksp_type": "preonly", **TUNED_GAMG}
    return {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "pc_fieldsplit_schur_precondition": "a11" if has_schur_complement else "selfp",
        **({"pc_fieldsplit_off_diag_use_amat": None} if has_schur_complement else {}),
        **{f"fieldsplit_{field}_{name}": value for field in "01" for name, value in cycle.items()},
        "fieldsplit_0_mg_levels_pc_sor_diagonal_shift": 1e-12,  # a coarse level may have empty rows
    }


def give_fields(pc: PETSc.PC, matrix: PETSc.Mat, pmat: PETSc.Mat) -> None:
    """As a program would: their rows, and the first one's block size and modes. Collective."""
    collectives, first = Collectives(matrix.getComm().tompi4py()), matrix.getOwnershipRange()[0]
    if (is_second := second_field(matrix, inspection_of(matrix, collectives), collectives)) is None:
        return
    with ExitStack() as cleanup:
        numbers = ((first + np.flatnonzero(marks)).astype(PETSc.IntType) for marks in (~is_second, is_second))
        fields = [cleanup.enter_context(owned(PETSc.IS().createGeneral(each))) for each in numbers]
        block = cleanup.enter_context(owned(matrix.createSubMatrix(fields[0], fields[0])))
        near = cleanup.enter_context(owned(pmat.getNearNullSpace()))
        modes = orthonormal(attached_modes(near, pmat)[~is_second], collectives) if near.handle else None
        if (nodes := find_nodes(block, 0 if modes is None else modes.shape[1], collectives)).places is None:
            fields[0].setBlockSize(nodes.size)
        if modes is not None and modes.shape[1]:
            fields[0].compose("nearnullspace", null_space_of(modes, block, cleanup))
        pc.setFieldSplitIS(("0", fields[0]), ("1", fields[1]))
