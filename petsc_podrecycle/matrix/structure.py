"""The step ahead of a method: from the user's matrix to a symmetric one with whole nodes.

A matrix that is so already passes as it is. Another is copied: into nodal order, with unit rows for empty
rows and missing components, without the columns of Dirichlet rows, and as its symmetric part.
"""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from . import kernels
from .canonical import Canonical, Reordering, stored_entries
from .inspection import Inspection
from .modes import attached_modes, null_space_of, orthonormal
from .nodes import Nodes, find_nodes
from .symmetric_blocks import SymmetricBlocks, typical_size
from .symmetric_part import symmetric_part

TRANSPOSED = 0.15  # the memory of a transposed copy, over that of one into nodal order


class Structure:
    """Of the matrices with one layout. The methods are collective."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        first: Inspection,
        given_modes: int,
        known: Nodes | None,
        collectives: Collectives,
        cleanup: ExitStack,
    ) -> None:
        self._collectives, self._copy = collectives, cleanup.enter_context(ExitStack())
        if first.has_constraints:  # only a factor takes the whole, and has no use for nodes
            self.nodes = nodes = Nodes(matrix.getBlockSize(), matrix.getLocalSize()[0])
        else:
            self.nodes = nodes = known or find_nodes(matrix, given_modes, collectives)
        self.reordering = Reordering(nodes, matrix.getLocalSize()[0], matrix.getComm(), cleanup)
        kind = matrix.getType()
        is_readable = "baij" not in kind or (kind in csr.TYPES and nodes.size in kernels.PADDED)
        self._needs_copy = nodes.places is not None or not is_readable
        self._symmetric, self.is_copied = cleanup.enter_context(ExitStack()), False
        self._canonical: Canonical | None = None
        self._form: object = None
        self._modes: object = None
        self._changes: list[str] = []

    def copies_for_blocks(self, found: Inspection) -> float:
        """In copies into nodal order. Blocks can isolate lone rows themselves."""
        return self.copies(found) + TRANSPOSED if found.symmetry else float(self._needs_copy)

    def copies(self, found: Inspection) -> bool:
        return self._needs_copy or found.keeps_columns or found.has_empty_rows

    def canonical(self, matrix: PETSc.Mat, found: Inspection) -> tuple[PETSc.Mat, Array]:
        """The matrix with whole nodes and no kept columns, valid until the next call, and its diagonal."""
        assert found.diagonal is not None
        collectives, diagonal, is_lone = self._collectives, found.diagonal.values, found.is_lone
        self._symmetric.close()
        self.is_copied = self.copies(found)
        changes = {
            "in nodal order": self.nodes.places is not None,
            "without the columns of Dirichlet rows": found.keeps_columns,
        }
        self._changes = [change for change, is_made in changes.items() if is_made]
        if not self.is_copied:
            return matrix, diagonal
        to_slots = self.reordering.to_slots
        is_unit = to_slots(1.0 * ~(is_lone & (diagonal == 0))) == 0  # an empty row, or a slot without one
        diagonal = np.where(is_unit, typical_size(diagonal), to_slots(diagonal))
        with stored_entries(matrix) as stored:
            if collectives.sum((pattern := stored.pattern) != self._form)[0] or self._canonical is None:
                self._copy.close()
                self._form = self._modes = None
                self._canonical = Canonical(matrix, stored, self.nodes, self._copy)
                self._form = pattern
            self._canonical.fill(stored, diagonal, to_slots(1.0 * is_lone) if found.keeps_columns else None)
        self._attach_spaces(matrix, self._canonical.matrix)
        return self._canonical.matrix, diagonal

    def symmetric(self, canonical: PETSc.Mat, found: Inspection, is_skew: Array | None) -> PETSc.Mat:
        """Its symmetric stand-in, valid until the next matrix."""
        self.is_copied = True
        self._changes.append(f"as its symmetric part, at an asymmetry of {found.asymmetry:.1e}")
        with csr.as_aij(canonical) as aij:
            marks = np.zeros(aij.getLocalSize()[0], bool)
            if is_skew is not None:
                marks = self.reordering.to_slots(1.0 * is_skew) > 0
            result = symmetric_part(aij, marks, self._collectives, self._symmetric)
        with owned(canonical.getNullSpace()) as kernel, owned(canonical.getNearNullSpace()) as near:
            result.setNullSpace(kernel)
            result.setNearNullSpace(near)
        return result

    def _attach_spaces(self, users: PETSc.Mat, copy: PETSc.Mat) -> None:
        with ExitStack() as cleanup:
            kernel, near = (
                cleanup.enter_context(owned(each))
                for each in (users.getNullSpace(), users.getNearNullSpace())
            )
            copy.setNullSpace(kernel)  # a method only asks whether there is one
            identity = capi.version_of(near) if near.handle else ()
            if not self._collectives.sum(identity != self._modes)[0]:
                return
            self._modes, space = identity, PETSc.NullSpace()
            if near.handle:
                columns = orthonormal(
                    self.reordering.columns_to_slots(attached_modes(near, users)), self._collectives
                )
                space = null_space_of(columns, copy, cleanup)
            copy.setNearNullSpace(space)

    def description(self) -> list[str]:
        return [f"works on a copy of the matrix {', '.join(self._changes)}".rstrip()] * self.is_copied


class ReorderedCopy:
    """The finest level, as a stand-in for a user's matrix that had to be copied."""

    def __init__(self, fine: SymmetricBlocks, structure: Structure) -> None:
        self._fine, self._reordering = fine, structure.reordering

    def multiply(self, x: Array, y: Array) -> None:
        source = self._reordering.to_slots(x)
        self._fine.multiply(source, image := np.empty_like(source))
        self._reordering.to_rows(image, y)

    def multiply_block(self, columns: Array, images: Array) -> None:
        sources = self._reordering.columns_to_slots(columns)
        self._fine.multiply_block(sources, found := np.empty(sources.shape, order="F"))
        for image, target in zip(found.T, images.T):
            self._reordering.to_rows(image, target)
