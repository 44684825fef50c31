"""GCR on the recycled space and a Krylov space, for any regular matrix and any preconditioner.

E. de Sturler, "Nested Krylov methods based on GCR", J. Comput. Appl. Math. 67, 1996. It minimises ‖W r‖ for
W = S^(-1/2) with the rows' scales S, so that the units of the fields change nothing.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array, dot, inner, padded
from ..preconditioner.interface import Cause
from ..space.block import local_gram
from ..space.recycled import RecycledSpace
from ..truncation.whitening import whiten
from .iterate import Iterate, digits_gained
from .stopping import Stopping
from .values import Point

GROWTH = 4  # columns by which the space grows at a time
CANCELLED = 1e-3  # share of its length that Gram-Schmidt leaves of a vector, below which it is repeated
# After a step that leaves more of ‖W r‖, M⁻¹r is nearly in the basis, so the last image serves in its place:
# P. Jiránek and M. Rozložník, "Adaptive version of Simpler GMRES", Numer. Algorithms 53, 2010.
STAGNANT = 0.9
# An eigenvalue of M⁻¹A below which rounding in the images blows x up along that mode: test_gcr_leaves_…
SLOWEST_MODE = 1e-8
RESTART_GAIN = 1e-2  # of ‖W r‖, for a restart to be worth more than a method with a longer memory


class RecycledGCR:
    """Z = [Y, directions] is in the space's `vectors`, and the orthonormal C = W A Z T in its `images`.

    `transform` is T. Y itself stays as it is. The methods are collective.
    """

    def __init__(self, x: Iterate, stopping: Stopping, space: RecycledSpace, scales: Array) -> None:
        self._x, self._stopping, self._space, self._operator = x, stopping, space, x.operator
        self._collectives, self.weights = x.operator.collectives, 1 / np.sqrt(scales)
        self.transform: Array = np.zeros((0, 0), PETSc.ScalarType)
        self._source, self._image = x.operator.vector(), x.operator.vector()

    def _columns(self) -> tuple[Array, Array]:
        vectors, images = self.transform.shape
        return self._space.vectors.array[:, :vectors], self._space.images.array[:, :images]

    def _take_space(self) -> None:
        space = self._space
        space.forget_images()
        if (rows := self._operator.dirichlet_rows) is not None:  # their kept columns would magnify any error
            space.clear_rows(rows)
        self._collectives.everywhere(space.images.reserve, space.size)
        images = space.images.array[:, : space.size]
        if space.size:
            self._operator.apply_block(space.basis, images)
        images *= self.weights[:, None]
        gram = self._collectives.sum_to_root(local_gram(images, images))
        (self.transform,) = self._collectives.arrays_from_root(lambda: [orthonormalising(gram)])
        space.images.combine(self.transform)

    def _project(self) -> float:
        """x <- x + Z T y and r <- r − W⁻¹ C y, for y = Cᴴ W r. Returns ‖W r‖."""
        (vectors, images), work = self._columns(), self._x.work
        residual = self.weights * work.r.array
        parts = self._collectives.sum_arrays(inner(images, residual))
        residual -= images @ parts
        self._move(vectors @ (self.transform @ parts), residual)
        return self._operator.norm(residual)

    def _move(self, step: Array, weighted_residual: Array) -> None:
        self._source.assign(step)
        if self._operator.remove_null_space:
            self._operator.remove_null_space(self._source.vec)
        self._x.vec.axpy(1.0, self._source.vec)
        self._x.work.start(weighted_residual / self.weights)

    def _extend(self, z: Array) -> bool:
        """False if A z adds nothing to the images."""
        (_, images), space, (count, rank) = self._columns(), self._space, self.transform.shape
        self._source.assign(z)
        self._operator.apply_in_iteration(self._source, self._image)
        image, parts = self.weights * self._image.array, np.zeros(rank, self.transform.dtype)
        for _ in range(2):
            *more, before = self._collectives.sum_arrays(inner(images, image), [dot(image, image)])
            image -= images @ np.array(more, parts.dtype)
            parts, length = parts + more, self._operator.norm(image)
            if length > CANCELLED * math.sqrt(before.real):
                break
        else:
            return False
        del images
        for block in (space.vectors, space.images):
            if count >= block.array.shape[1]:
                self._collectives.everywhere(block.reserve, count + GROWTH)
        space.vectors.array[:, count], space.images.array[:, rank] = z, image / length
        column = np.append(-self.transform @ parts, 1) / length
        self.transform = np.column_stack([padded(self.transform, count + 1, rank), column])
        return True

    def _step(self, norm: float) -> float:
        """Along the last image. `norm` is ‖W r‖, and the new one is returned."""
        (vectors, images), residual = self._columns(), self.weights * self._x.work.r.array
        (length,) = self._collectives.sum(dot(images[:, -1], residual))
        self._move(vectors @ (length * self.transform[:, -1]), residual - length * images[:, -1])
        return math.sqrt(max(0.0, norm**2 - abs(length) ** 2)) or self._operator.norm(
            self.weights * self._x.work.r.array
        )

    def solve(self) -> int:
        """The converged reason, or 0 if the space is full or rounding bars the way."""
        self._x.course.is_fallback = self._x.course.has_own_residual = True
        self._take_space()
        of_space = self.transform
        while True:
            self._project()  # twice, since a Gram matrix makes C only nearly orthonormal
            start = self._project()
            reason, end = self._cycle(start)
            if reason or not end < RESTART_GAIN * start or len(self.transform) < self._room:
                return reason
            self.transform = of_space

    @property
    def _room(self) -> int:
        """The last column is for the solution."""
        return self._space.images.capacity - 1

    def _cycle(self, norm: float) -> tuple[int, float]:
        """Returns the converged reason or 0, and ‖W r‖."""
        x, stopping, course, before = self._x, self._stopping, self._x.course, math.inf
        while not (reason := stopping.limit) and len(self.transform) < self._room:
            if norm > STAGNANT * before:
                z = x.preconditioned(self._columns()[1][:, -1] / self.weights)
            else:
                z = x.work.precondition().array
            if not self._extend(z):
                break
            before, norm = norm, self._project() if norm > STAGNANT * before else self._step(norm)
            course.count_step(digits_gained(before, norm))
            status = stopping.ask(Point.GCR)
            if status.reason or (status.restarts and course.restarts):
                return status.reason, norm
            if status.restarts:
                course.restarts += 1
                self._operator.drop_stale_copy()
                x.work.start(stopping.latest.true_residual)
                norm, before = self._project(), math.inf
            elif x.preconditioner.reusable.is_overdue(x.progress) and x.refresh_pc(Cause.OVERDUE):
                before = math.inf
        return reason, norm


def orthonormalising(gram: Array) -> Array:
    """T with Tᴴ G T = I, without the dependent directions. The columns may differ in length."""
    lengths = np.sqrt(abs(gram.diagonal()))
    lengths[~(lengths > 0)] = 1
    found = whiten(gram / np.outer(lengths, lengths))
    return np.asarray(found.inverse_factor / lengths[:, None])
