"""The matrix of one solve, and the work vectors it acts on."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array, dot
from ..backend.collectives import Collectives
from ..backend.likeness import is_same_product
from ..backend.owned import owned
from ..backend.symmetry import asymmetry, lone_rows, random_pair
from ..backend.threads import BlasLimit
from ..backend.vectors import Vector, copy_entries, entries_of, is_on_host
from ..space.block import dense_view

BLOCK_PRODUCT_TYPES = ("seqaij", "mpiaij", "seqbaij", "seqdense")

Map = Callable[[Vector, Vector], None]


class FastCopy(Protocol):
    """The same symmetric matrix, in a storage whose products are faster."""

    @property
    def main_diagonal(self) -> Array: ...
    def is_copy_of(self, matrix: PETSc.Mat) -> bool: ...
    def multiply(self, x: Array, y: Array) -> None: ...
    def multiply_block(self, columns: Array, images: Array) -> None: ...


def diagonal_of(matrix: PETSc.Mat) -> Array | None:
    """None if the matrix does not give it."""
    if not capi.is_assembled(matrix):
        return None
    with owned(matrix.getDiagonal()) as diagonal:
        return entries_of(diagonal)


def sizes_of(diagonal: Array | None) -> Array | None:
    """|D| with 1 for 0, as PCJACOBI has it."""
    return None if diagonal is None else np.where(diagonal == 0, 1, abs(diagonal))


class Operator:
    """A or Aᵀ, with a count of its products. `cleanup` destroys the work vectors."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        template: PETSc.Vec,
        transposed: bool,
        collectives: Collectives,
        limit: BlasLimit,
        fast_copy: FastCopy | None,
        cleanup: ExitStack,
    ) -> None:
        self.matrix, self.transposed, self.collectives = matrix, transposed, collectives
        self._template, self._limit, self._cleanup = template, limit, cleanup
        self._fast_copy = fast_copy
        self.signed_diagonal = diagonal_of(matrix) if fast_copy is None else fast_copy.main_diagonal.flatten()
        self.diagonal = sizes_of(self.signed_diagonal)
        self.products = self.work_vectors = 0
        self._multiply = self.users(matrix.multTranspose if transposed else matrix.mult)
        self.version = capi.version_of(matrix) if capi.is_tracked(matrix) else None
        self.has_block_product = matrix.getType() in BLOCK_PRODUCT_TYPES
        self.is_matrix_free = not capi.is_assembled(matrix) and matrix.getType() != "nest"
        self.was_found_unchanged = False
        self.is_nearly_symmetric = False  # but not quite, as the PC has found
        self.flops = 0.0  # of one product, on this rank
        null_space = matrix.getTransposeNullSpace() if transposed else matrix.getNullSpace()
        cleanup.callback(null_space.destroy)
        self.remove_null_space = self.users(null_space.remove) if null_space.handle else None

    @property
    def has_fast_copy(self) -> bool:
        return self._fast_copy is not None

    def drop_copy(self) -> None:
        self._fast_copy = None

    def drop_stale_copy(self) -> bool:
        """True if the copy has turned out to differ from the user's matrix. That does all products then."""
        if self._fast_copy is None:
            return False
        self.products += 1
        if self._fast_copy.is_copy_of(self.matrix):
            return False
        self._fast_copy = self.version = None
        return True

    def vector(self) -> Vector:
        template = self._template
        if is_on_host(template):
            vec = template.duplicate()  # keeps ghosts and the DM, which callbacks may need
        else:
            vec = PETSc.Vec().createMPI(template.getSizes(), comm=template.getComm())
        vector = Vector(vec)
        self.work_vectors += 1
        self._cleanup.callback(vector.destroy)
        return vector

    @functools.cached_property
    def _scratch(self) -> tuple[Vector, Vector]:
        return self.vector(), self.vector()

    @functools.cached_property
    def _users_vectors(self) -> list[PETSc.Vec]:
        self.work_vectors += 2
        return [self._cleanup.enter_context(owned(self._template.duplicate())) for _ in range(2)]

    def users(self, action: Callable[..., Any]) -> Callable[..., Any]:
        """`action(source[, target])` as the user's code expects: its threads, and vectors like its own."""
        lifted = self._limit.lifted(action)
        if is_on_host(self._template):
            return lifted
        own = self._users_vectors

        def on_users_vectors(*vectors: PETSc.Vec) -> None:
            copy_entries(vectors[0], own[0])
            lifted(*own[: len(vectors)])
            copy_entries(own[len(vectors) - 1], vectors[-1])

        return on_users_vectors

    def apply(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        if self.flops:
            self.collectives.attempt(self._multiply, source, target)
        else:
            before = PETSc.Log.getFlops()
            self.collectives.attempt(self._multiply, source, target)
            self.flops = PETSc.Log.getFlops() - before
        self.products += 1

    def apply_in_iteration(self, source: Vector, target: Vector) -> None:
        """Checks of the answer use `apply`, which is always the user's own matrix."""
        if self._fast_copy is None:
            self.apply(source.vec, target.vec)
        else:
            self._fast_copy.multiply(source.array, target.array)
            target.changed()
            self.products += 1

    def image_of(self, column: Array, by: Map | None = None) -> Array:
        """A v, or what `by` makes of v. Valid until the next call."""
        source, target = self._scratch
        source.assign(column)
        if by is None:
            self.apply(source.vec, target.vec)
        else:
            by(source, target)
        return target.array

    def apply_block(self, columns: Array, images: Array) -> None:
        count = columns.shape[1]
        if self._fast_copy is not None:
            self._fast_copy.multiply_block(columns, images)
            self.products += count
            return
        if count < 2 or self.transposed or not self.has_block_product:
            for i in range(count):
                images[:, i] = self.image_of(columns[:, i])
            return
        size, comm = self.matrix.getSize()[0], self.matrix.getComm()
        source, target = dense_view(columns, size, comm), dense_view(images, size, comm)
        try:
            self._limit.lifted(self.matrix.matMult)(source, target)
        finally:
            target.destroy()
            source.destroy()
        self.products += count

    def still_maps(self, column: Array, image: Array) -> bool:
        """For a random column, that shows the matrix to be the one that gave `image`."""
        found = self.image_of(column, self.apply_in_iteration)
        self.was_found_unchanged = is_same_product(found, image, column, self.diagonal, self.collectives)
        return self.was_found_unchanged

    def part_in_null_space(self, values: Array) -> Array | None:
        """The part of b that no A x can match. None if it is mere rounding, or A x can reach it."""
        if self.remove_null_space is None:
            return None
        rest = self._scratch[0]
        rest.assign(values)
        self.remove_null_space(rest.vec)
        part = values - rest.array
        size = self.norm(part)
        if not size > np.finfo(float).eps * self.norm(values):
            return None
        image = self.image_of(np.random.default_rng(self.collectives.comm.rank).random(len(values)))
        (overlap,) = self.collectives.sum(np.vdot(part, image))
        return part if abs(overlap) <= 1e-8 * size * self.norm(image) else None

    @staticmethod
    def square(values: Array) -> float:
        """This rank's share of ‖v‖²."""
        return float(dot(values, values).real)

    def norm(self, values: Array) -> float:
        return math.sqrt(self.collectives.sum(dot(values, values).real)[0])

    def rounding_noise(self, values: Array) -> Array:
        """A x − A u − A (x − u) for a random part u of x: how well A x can be known at all."""
        part = values * np.random.default_rng(0).random(len(values))
        defect = self.image_of(values).copy()
        defect -= self.image_of(part)
        defect -= self.image_of(values - part)
        return defect

    def lone_rows(self) -> Array:
        """Marks those with nothing beside the diagonal. For a matrix that gives its diagonal."""
        assert self.diagonal is not None and self.signed_diagonal is not None
        probe = random_pair(len(self.diagonal), self.collectives.comm.rank)[0] / np.sqrt(self.diagonal)
        return lone_rows(probe, self.image_of(probe), self.signed_diagonal)

    def asymmetry(self, inverse: Map | None = None) -> float:
        """Of A or, if given, of an approximate `inverse` of it."""
        pair = random_pair(self._template.getLocalSize(), self.collectives.comm.rank)
        scales = 1.0 if self.diagonal is None else self.diagonal ** (0.5 if inverse else -0.5)
        images = [scales * self.image_of(scales * probe, inverse) for probe in pair]
        return asymmetry(pair, images, self.collectives)
