"""A symmetric stand-in for an unsymmetric matrix, and the rows where no such matrix can stand for it."""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.vectors import image_under
from . import kernels
from .halo import Addresses, fetched
from .inspection import Inspection

# Of a row of S^(-1/2) (A − Aᵀ) S^(-1/2) times a probe. Coulomb's slip under a penalty gives more, and makes
# the mean of A and Aᵀ indefinite; a non-associated flow gives less.
FAR_FROM_SYMMETRIC = 1.0
VISIBLE = 1e-4
MOST_ROWS = 0.1  # share up to which such rows lie on a surface


class SkewRows(NamedTuple):
    """Marks those that are far from symmetric, and those where the mean of A and Aᵀ may be indefinite."""

    far: Array
    doubtful: Array


def skew_rows(matrix: PETSc.Mat, found: Inspection, collectives: Collectives) -> SkewRows | None:
    """None if no row is far from symmetric, or many are. Collective."""
    assert found.diagonal is not None
    roots, probe = np.sqrt(found.diagonal.scales), found.probe * ~found.is_lone
    image = image_under(matrix, probe) if found.keeps_columns else found.image
    skew = abs(image - image_under(matrix, probe, transposed=True)) * ~found.is_lone / roots
    is_far, is_skew, most = skew > FAR_FROM_SYMMETRIC, skew > VISIBLE, MOST_ROWS * matrix.getSize()[0]
    far, count = collectives.sum(np.count_nonzero(is_far), np.count_nonzero(is_skew))
    if not 0 < far <= most:
        return None
    return SkewRows(is_far, is_skew if count <= most else is_far)  # a probe underrates some rows of friction


def symmetric_part(
    matrix: PETSc.Mat, is_skew: Array, collectives: Collectives, cleanup: ExitStack
) -> PETSc.Mat:
    """Of an AIJ matrix: the mean of aᵢⱼ and aⱼᵢ, or beside a skew row the smaller, 0 if their signs differ.

    Elsewhere the smaller would spoil the rigid-body modes. A non-associated flow then takes 95 steps
    in place of 17.
    """
    collectives.roll_call()
    result = cleanup.enter_context(owned(matrix.transpose(PETSc.Mat())))
    with csr.local_rows(matrix) as rows, csr.local_rows(result) as mirrored:
        if not collectives.sum(not all(map(np.array_equal, rows.pattern, mirrored.pattern)))[0]:
            comm, count = matrix.getComm(), len(is_skew)
            of_ghosts = fetched(is_skew.astype(np.int32), Addresses.of(rows.ghosts, count, comm), comm) > 0
            for part, other, of_columns in zip(rows[:2], mirrored[:2], (is_skew, of_ghosts)):
                kernels.run("symmetrise", kernels.Source(part, 0), count, is_skew, of_columns, other.values)
            return result
    collectives.roll_call()
    result.axpy(1.0, matrix)  # for the pattern of both
    result.zeroEntries()
    result.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return symmetric_part(result, is_skew, collectives, cleanup)
