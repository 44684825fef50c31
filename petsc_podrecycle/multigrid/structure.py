"""The step ahead of the hierarchy: from the user's matrix to a symmetric one with whole nodes.

A matrix that is so already passes as it is. Another is copied: into nodal order, with unit rows for empty
rows and missing components, without the columns of Dirichlet rows, and as its symmetric part.
"""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.likeness import is_same_product
from ..backend.owned import owned
from ..backend.symmetry import UNSYMMETRIC, free_asymmetry, lone_rows, random_pair
from ..backend.vectors import image_under
from . import kernels
from .canonical import Canonical, Reordering, stored_entries
from .causes import Broken
from .half_matrix import HalfMatrix, typical_size
from .modes import attached_modes, null_space_of, orthonormal
from .nodes import find_nodes


class Structure:
    """Of the matrices with one layout. The methods are collective.

    Attributes
    ----------
    dirichlet_rows
        Marks the rows that are only constraints, if the matrix may keep their columns.
    asymmetry
        Of the other rows and columns, once they have been found unsymmetric.
    """

    def __init__(
        self, matrix: PETSc.Mat, given_modes: int, collectives: Collectives, cleanup: ExitStack
    ) -> None:
        self._collectives, self._copy = collectives, cleanup.enter_context(ExitStack())
        self.nodes = nodes = find_nodes(matrix, given_modes, collectives)
        self.reordering = Reordering(nodes, matrix.getLocalSize()[0], matrix.getComm(), cleanup)
        kind = matrix.getType()
        is_readable = kind in csr.TYPES and (kind[3:] == "aij" or nodes.size in kernels.PADDED)
        self._needs_copy = nodes.places is not None or not is_readable
        self._keeps_columns = self._is_skew = False
        self._canonical: Canonical | None = None
        self._form: object = None
        self._modes: object = None
        self.dirichlet_rows: Array | None = None
        self.asymmetry, self.is_copied = 0.0, False

    def _probe(self, matrix: PETSc.Mat, diagonal: Array) -> Array:
        """One product, which later tells whether the matrix is still this one. Returns its lone rows."""
        self.diagonal = diagonal  # of the user's matrix
        self._sizes = np.where(diagonal == 0, 1, abs(diagonal))
        self._pair = random_pair(len(diagonal), self._collectives.comm.rank)
        self._vector = self._pair[0] / np.sqrt(self._sizes)
        self._image = image_under(matrix, self._vector)
        return lone_rows(self._vector, self._image, diagonal)

    def explain_asymmetry(self, matrix: PETSc.Mat, diagonal: Array) -> bool:
        """The hierarchy has found one. True if that is news, so that `canonical` will give another matrix."""
        is_lone, before = self._probe(matrix, diagonal), (self._keeps_columns, self._is_skew)
        pulled = image_under(matrix, self._vector * is_lone)[~is_lone]
        self._keeps_columns |= bool(self._collectives.sum(np.count_nonzero(pulled))[0])
        self.asymmetry = self._asymmetry(matrix, is_lone)
        self._is_skew |= self.asymmetry > UNSYMMETRIC / 10 or self._keeps_columns == before[0]
        return before != (self._keeps_columns, self._is_skew)

    def _asymmetry(self, matrix: PETSc.Mat, is_lone: Array) -> float:
        return free_asymmetry(partial(image_under, matrix), self._sizes, is_lone, self._collectives)

    @property
    def is_skew(self) -> bool:
        return self._is_skew

    def canonical(
        self, matrix: PETSc.Mat, diagonal: Array, keeps_skew: bool = False
    ) -> tuple[PETSc.Mat, Array]:
        """The matrix for the hierarchy, valid until the next call, and its diagonal."""
        collectives, symmetrises = self._collectives, self._is_skew and not keeps_skew
        (zeros,) = collectives.sum(np.count_nonzero(diagonal == 0))
        self.is_copied = bool(self._needs_copy or self._keeps_columns or symmetrises or zeros)
        if not self.is_copied:
            self.asymmetry, self.dirichlet_rows = 0.0, None
            return matrix, diagonal
        is_lone = self._probe(matrix, diagonal)
        if not np.isfinite(collectives.sum(self._image.sum())[0]):
            raise Broken("the matrix holds NaN or Inf")
        eliminates = self._keeps_columns or symmetrises
        self.dirichlet_rows = is_lone & (diagonal != 0) if eliminates else None
        self.asymmetry = self._asymmetry(matrix, is_lone) if symmetrises else 0.0
        to_slots = self.reordering.to_slots
        is_unit = to_slots(1.0 * ~(is_lone & (diagonal == 0))) == 0  # an empty row, or a slot without one
        diagonal = np.where(is_unit, typical_size(diagonal), to_slots(diagonal))
        with stored_entries(matrix) as stored:
            form = stored.pattern, symmetrises
            if collectives.sum(form != self._form)[0] or self._canonical is None:
                self._copy.close()
                self._form = self._modes = None
                self._canonical = Canonical(matrix, stored, self.nodes, symmetrises, self._copy)
                self._form = form
            self._canonical.fill(stored, diagonal, to_slots(1.0 * is_lone) if eliminates else None)
        self._attach_spaces(matrix, self._canonical.matrix)
        return self._canonical.matrix, diagonal

    def _attach_spaces(self, users: PETSc.Mat, copy: PETSc.Mat) -> None:
        with ExitStack() as cleanup:
            kernel, near = (
                cleanup.enter_context(owned(each))
                for each in (users.getNullSpace(), users.getNearNullSpace())
            )
            copy.setNullSpace(kernel)  # the hierarchy only asks whether there is one
            identity = capi.version_of(near) if near.handle else ()
            if not self._collectives.sum(identity != self._modes)[0]:
                return
            self._modes, directions, space = identity, self.nodes.directions, PETSc.NullSpace()
            if near.handle or directions is not None:
                columns = attached_modes(near, users) if near.handle else np.eye(self.nodes.size)[directions]
                columns = orthonormal(self.reordering.columns_to_slots(columns), self._collectives)
                space = null_space_of(columns, copy, cleanup)
            copy.setNearNullSpace(space)

    def is_still(self, matrix: PETSc.Mat) -> bool:
        """The one that was copied? By one product."""
        image = image_under(matrix, self._vector)
        return is_same_product(image, self._image, self._vector, self._sizes, self._collectives)

    def description(self) -> list[str]:
        steps = {
            "in nodal order": self.nodes.places is not None,
            "without the columns of Dirichlet rows": self._keeps_columns,
            f"as its symmetric part, at an asymmetry of {self.asymmetry:.1e}": self.asymmetry > 0,
        }
        done = ", ".join(name for name, is_done in steps.items() if is_done)
        return [f"works on a copy of the matrix {done}".rstrip()] * self.is_copied


class ReorderedCopy:
    """The finest level, as a stand-in for a user's matrix that had to be copied."""

    def __init__(self, half: HalfMatrix, structure: Structure) -> None:
        self._half, self._reordering = half, structure.reordering
        self.main_diagonal, self.is_copy_of = structure.diagonal, structure.is_still

    def multiply(self, x: Array, y: Array) -> None:
        source = self._reordering.to_slots(x)
        self._half.multiply(source, image := np.empty_like(source))
        self._reordering.to_rows(image, y)

    def multiply_block(self, columns: Array, images: Array) -> None:
        sources = self._reordering.columns_to_slots(columns)
        self._half.multiply_block(sources, found := np.empty(sources.shape, order="F"))
        for image, target in zip(found.T, images.T):
            self._reordering.to_rows(image, target)
