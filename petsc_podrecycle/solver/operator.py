"""The matrix of one solve, and the work vectors it acts on."""

from __future__ import annotations

import functools
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..space.block import dense_view

HOST_VECTORS = ("seq", "mpi")
BLOCK_PRODUCT_TYPES = ("seqaij", "mpiaij", "seqbaij", "seqdense")


class Vector:
    """A work vector, as a Vec and as a NumPy view of its local entries."""

    def __init__(self, vec: PETSc.Vec) -> None:
        self.vec = vec
        self.array: Array = vec.getArray()

    def assign(self, values: Array) -> None:
        self.array[:] = values
        self.changed()

    def changed(self) -> None:
        """Call after writing to `array`: PETSc caches norms."""
        self.vec.stateIncrease()

    def destroy(self) -> None:
        del self.array  # it holds a reference to the Vec
        self.vec.destroy()


class Operator:
    """A or Aᵀ, with a count of its products. `cleanup` destroys the work vectors."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        template: PETSc.Vec,
        transposed: bool,
        collectives: Collectives,
        cleanup: ExitStack,
    ) -> None:
        self.matrix, self.transposed, self.collectives = matrix, transposed, collectives
        self._template, self._cleanup = template, cleanup
        self._multiply = matrix.multTranspose if transposed else matrix.mult
        self.version = (*capi.version_of(matrix), transposed) if capi.is_tracked(matrix) else None
        self.has_block_product = matrix.getType() in BLOCK_PRODUCT_TYPES
        self.products = self.work_vectors = 0
        self.flops = 0.0  # of one product, on this rank
        null_space = matrix.getTransposeNullSpace() if transposed else matrix.getNullSpace()
        cleanup.callback(null_space.destroy)
        self.null_space = null_space if null_space.handle else None

    def vector(self) -> Vector:
        template = self._template
        if template.getType() in HOST_VECTORS:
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

    def apply(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        before = PETSc.Log.getFlops()
        self.collectives.attempt(self._multiply, source, target)
        self.flops = PETSc.Log.getFlops() - before
        self.products += 1

    def image_of(self, column: Array) -> Array:
        """A v, valid until the next call."""
        source, target = self._scratch
        source.assign(column)
        self.apply(source.vec, target.vec)
        return target.array

    def apply_block(self, columns: Array, images: Array) -> None:
        count = columns.shape[1]
        if count < 2 or self.transposed or not self.has_block_product:
            for i in range(count):
                images[:, i] = self.image_of(columns[:, i])
            return
        size, comm = self.matrix.getSize()[0], self.matrix.getComm()
        source, target = dense_view(columns, size, comm), dense_view(images, size, comm)
        try:
            self.matrix.matMult(source, target)
        finally:
            target.destroy()
            source.destroy()
        self.products += count

    def norm(self, values: Array) -> float:
        return float(np.sqrt(self.collectives.sum(np.vdot(values, values).real)[0]))

    def rounding_noise(self, values: Array) -> float:
        """‖A x − A u − A (x − u)‖ for a random part u of x: how well A x can be known at all."""
        part = values * np.random.default_rng(0).random(len(values))
        defect = self.image_of(values).copy()
        defect -= self.image_of(part)
        defect -= self.image_of(values - part)
        return self.norm(defect)

    def asymmetry(self, left: Array, right: Array) -> float:
        """|uᴴ A v − conj(vᴴ A u)| over √(uᴴAu · vᴴAv)."""
        probes = (left, right)
        products = [np.vdot(u, image) for image in map(self.image_of, probes) for u in probes]
        uu, vu, uv, vv = self.collectives.sum(*products)
        return float(abs(uv - np.conj(vu)) / (np.sqrt(abs(uu)) * np.sqrt(abs(vv)) or np.inf))
