"""The matrix of one solve, and the work vectors it acts on."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array, dot
from ..backend.events import Stopwatch
from ..backend.likeness import sameness
from ..backend.owned import owned
from ..backend.vectors import Vector, copy_entries, is_on_host
from ..matrix.diagonal import Diagonal, diagonal_of
from ..matrix.inspection import Inspection, Symmetry, asymmetry, inspect, random_pair
from ..preconditioner.interface import Context, State
from ..space.block import dense_view

BLOCK_PRODUCT_TYPES = ("seqaij", "mpiaij", "seqbaij", "seqdense")

Map = Callable[[Vector, Vector], None]


class Operator:
    """A or Aᵀ, with a count of its products. `cleanup` destroys the work vectors.

    `known` is the PC's inspection of the matrix. That PC stands for the symmetric part, without the columns
    of Dirichlet rows.
    """

    def __init__(self, context: Context, state: State, cleanup: ExitStack) -> None:
        matrix, collectives, transposed = context.matrix, context.collectives, context.transposed
        template, fast_copy, known = context.solution, state.fast_copy, state.inspection
        if transposed and known is not None and known.symmetry:
            fast_copy = None  # it multiplies by A alone
        self.matrix, self.transposed, self.collectives = matrix, transposed, collectives
        self._template, self._limit, self._cleanup = template, context.limit, cleanup
        self._fast_copy, self.known = fast_copy, known
        self.diagonal: Diagonal | None = None
        if known is not None and (fast_copy is not None or not known.is_plain):  # the PC has tested it
            self.diagonal = known.diagonal
        elif capi.is_assembled(matrix):
            self.diagonal = diagonal_of(matrix, collectives)
        self.scales = self.diagonal.scales if self.diagonal else None
        self.dirichlet_rows = None if known is None else known.dirichlet_rows
        self.products, self.work_vectors = 0, 0
        self._multiply = self.users(matrix.multTranspose if transposed else matrix.mult)
        self.version = capi.version_of(matrix) if capi.is_tracked(matrix) else None
        self.has_block_product = matrix.getType() in BLOCK_PRODUCT_TYPES
        self.is_matrix_free = not capi.is_assembled(matrix) and matrix.getType() != "nest"
        self.was_found_unchanged, self.watch = False, Stopwatch()
        self.is_nearly_symmetric = known is not None and known.symmetry in (Symmetry.FAINT, Symmetry.SLIGHT)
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
        if self._fast_copy is None or self.known is None:
            return False
        self.products += 1
        if self.known.still_describes(self.matrix, self.collectives):
            return False
        self._fast_copy = self.version = self.known = None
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
        before = None if self.flops else PETSc.Log.getFlops()
        with self.watch:
            self.collectives.attempt(self._multiply, source, target)
        if before is not None:
            self.flops = PETSc.Log.getFlops() - before
        self.products += 1

    def apply_in_iteration(self, source: Vector, target: Vector) -> None:
        """Checks of the answer use `apply`, which is always the user's own matrix."""
        if self._fast_copy is None:
            self.apply(source.vec, target.vec)
            if self.transposed and (rows := self.dirichlet_rows) is not None:  # they follow from the others
                target.array[rows] = self.diagonal.values[rows] * source.array[rows]  # type: ignore[union-attr]
                target.changed()
        else:
            with self.watch:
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

    def image_of_vec(self, source: PETSc.Vec) -> Array:
        """Valid until the next image."""
        self.apply(source, self._scratch[1].vec)
        return self._scratch[1].array

    def apply_block(self, columns: Array, images: Array) -> None:
        count = columns.shape[1]
        if self._fast_copy is not None:
            with self.watch:
                self._fast_copy.multiply_block(columns, images)
            self.products += count
            return
        if count < 2 or self.transposed or not self.has_block_product:
            for i in range(count):
                images[:, i] = self.image_of(columns[:, i], self.apply_in_iteration)
            return
        size, comm = self.matrix.getSize()[0], self.matrix.getComm()
        source, target = dense_view(columns, size, comm), dense_view(images, size, comm)
        try:
            with self.watch:
                self._limit.lifted(self.matrix.matMult)(source, target)
        finally:
            target.destroy()
            source.destroy()
        self.products += count

    def still_maps(self, column: Array, image: Array) -> bool:
        """For a random column, that shows the matrix to be the one that gave `image`."""
        found = self.image_of(column, self.apply_in_iteration)
        self.was_found_unchanged = sameness(found, image, column, self.scales, self.collectives)()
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

    @functools.cached_property
    def _own_inspection(self) -> Inspection:
        return inspect(self.image_of, self._template.getLocalSize(), self.diagonal, self.collectives)

    @property
    def inspection(self) -> Inspection:
        """It costs two or three products, unless the PC has made it. Collective."""
        return self.known or self._own_inspection

    @property
    def symmetry(self) -> Symmetry:
        """As CG meets it. Kept columns do no harm under a PC that leaves them out. Collective."""
        found = self.inspection
        return Symmetry.UNSYMMETRIC if found.keeps_columns and self.known is None else found.symmetry

    @property
    def empty_rows(self) -> Array | None:
        """Marks them if any rank has one. Collective."""
        return None if self.diagonal is None or self.diagonal.is_positive else self.inspection.empty_rows

    def asymmetry_of(self, inverse: Map) -> float:
        """Of an approximate inverse of A."""
        pair = random_pair(self._template.getLocalSize(), self.collectives.comm.rank)
        roots = 1.0 if self.scales is None else np.sqrt(self.scales)
        return asymmetry(
            pair, [roots * self.image_of(roots * probe, inverse) for probe in pair], self.collectives
        )
