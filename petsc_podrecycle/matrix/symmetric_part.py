"""A symmetric stand-in for an unsymmetric matrix, and the rows where no such matrix can stand for it."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from ..backend.vectors import image_under
from . import kernels
from .inspection import Inspection

# Of a row of S^(-1/2) (A − Aᵀ) S^(-1/2) times a probe. Coulomb's slip under a penalty gives more, and makes
# the mean of A and Aᵀ indefinite; a non-associated flow gives less.
FAR_FROM_SYMMETRIC = 1.0
MOST_ROWS = 0.1  # share up to which such rows lie on a surface


def skew_rows(matrix: PETSc.Mat, found: Inspection, collectives: Collectives) -> Array | None:
    """Marks the rows that are far from symmetric. None if there are none, or many. Collective."""
    assert found.diagonal is not None
    roots, probe = np.sqrt(found.diagonal.scales), found.probe * ~found.is_lone
    image = image_under(matrix, probe) if found.keeps_columns else found.image
    is_skew = abs(image - image_under(matrix, probe, transposed=True)) > FAR_FROM_SYMMETRIC * roots
    is_skew &= ~found.is_lone
    (count,) = collectives.sum(np.count_nonzero(is_skew))
    return is_skew if 0 < count <= MOST_ROWS * matrix.getSize()[0] else None


def symmetric_part(
    matrix: PETSc.Mat, takes_smaller: bool, collectives: Collectives, cleanup: ExitStack
) -> PETSc.Mat:
    """Of an AIJ matrix: the mean of aᵢⱼ and aⱼᵢ, or the smaller, which is 0 if their signs differ."""
    collectives.roll_call()
    result = cleanup.enter_context(owned(matrix.transpose(PETSc.Mat())))
    with csr.local_rows(matrix) as rows, csr.local_rows(result) as mirrored:
        if not collectives.sum(not all(map(np.array_equal, rows.pattern, mirrored.pattern)))[0]:
            for part, other in zip(rows[:2], mirrored[:2]):
                kernels.run("symmetrise", len(part.values), part.values, other.values, takes_smaller)
            return result
    collectives.roll_call()
    result.axpy(1.0, matrix)  # for the pattern of both
    result.zeroEntries()
    result.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return symmetric_part(result, takes_smaller, collectives, cleanup)
