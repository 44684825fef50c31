"""Stages 1 and 2, and the inner iteration: everything that is solved within the recycled space.

Sections 4.1 to 4.3 of Carlberg, Forstall and Tuminaro (2016).
"""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array, adjoint, inner
from ..backend.collectives import Collectives
from ..backend.vectors import Vector
from ..space.block import Block, local_gram
from ..space.recycled import RecycledSpace
from ..truncation.whitening import Whitening, whiten
from .basis import ConjugateBasis
from .cg import AugmentedCG, Breakdown
from .operator import Map, Operator
from .workspace import Workspace

ROUNDING = 1e-14  # no reduced solve aims below this share of its right-hand side
EXHAUSTED = 1e-2  # drift at which a reduced direction is rounding noise


class _ThroughSpace:
    """CG on YᴴAY is PCG on A with the preconditioner Y Yᴴ. Then ρ = ‖Yᴴr‖², and A p comes for free."""

    def __init__(self, space: RecycledSpace, collectives: Collectives) -> None:
        self._space, self._collectives = space, collectives

    def __call__(self, residual: Vector, result: Vector) -> None:
        self.restricted = self._collectives.sum_arrays(inner(self._space.basis, residual.array))
        result.assign(self._space.basis @ self.restricted)


class ReducedSolver:
    """Holds the augmenting basis of one solve: W, and then the reduced Krylov directions."""

    def __init__(self, operator: Operator, space: RecycledSpace, is_direct: Array, has_images: bool) -> None:
        self._operator, self._collectives, self._space = operator, operator.collectives, space
        self.iterations, self._through_space = 0, _ThroughSpace(space, operator.collectives)
        self._method: tuple[Workspace, AugmentedCG] | None = None
        self.is_whole = bool(is_direct.all())
        direct = int(is_direct.sum())
        vectors, images = space.vectors, space.images
        if not self.is_whole:
            vectors, images = self._collectives.everywhere(
                lambda: [Block(len(space.basis), space.size) for _ in range(2)]
            )
            vectors.array[:, :direct] = space.basis[:, is_direct]
            if has_images:
                images.array[:, :direct] = space.images.array[:, : space.size][:, is_direct]
        if not has_images:
            operator.apply_block(vectors.array[:, :direct], images.array[:, :direct])
            if self.is_whole:
                space.note_images(operator.version)
        self.has_images = has_images or self.is_whole
        gram = self._collectives.sum_to_root(local_gram(vectors.array[:, :direct], images.array[:, :direct]))
        if operator.is_nearly_symmetric:
            gram = (gram + adjoint(gram)) / 2
        self.whitening = Whitening(*self._collectives.arrays_from_root(whiten, gram))
        self.is_usable = space.size > 0 and (self.whitening.rank > 0 or direct == 0)
        self.basis = ConjugateBasis(vectors, images, 0, self.whitening)
        if not self.is_whole:
            self._coordinates = np.eye(space.size, dtype=gram.dtype)[:, np.argsort(~is_direct, kind="stable")]

    @property
    def is_complete(self) -> bool:
        return self.basis.size == self._space.size

    def in_space(self, coefficients: Array) -> Array:
        """Coefficients of the augmenting basis as coefficients of Y."""
        return coefficients if self.is_whole else self._coordinates[:, : len(coefficients)] @ coefficients

    def restrict(self, vector: Array) -> Array:
        """Yᴴ v."""
        return self._collectives.sum_arrays(inner(self._space.basis, vector))

    def extend(self, rhs: Array, tolerance: float, scale: float) -> None:
        """Grow the basis until the Galerkin solution on it leaves ‖Yᴴ(rhs − A x)‖ ≤ tolerance · scale."""
        if self._method is None:
            work = Workspace(self._operator, self._through_space, None)
            self._method = work, AugmentedCG(work)
        work, cg = self._method
        work.start(rhs, [self.basis])
        cg.restart(short=False)
        work.project()
        while not self.is_complete:
            work.precondition()
            if not np.sqrt(abs(work.rho)) > max(tolerance, ROUNDING) * scale:
                return
            try:
                cg.step()
            except Breakdown:
                return
            if cg.gamma < 0 or cg.drift > EXHAUSTED:
                return
            direction = self._through_space.restricted - self.in_space(cg.coefficients[0])
            self._coordinates[:, self.basis.size] = direction / np.sqrt(cg.gamma)
            self.basis.append(cg.direction.array, cg.image.array, cg.gamma)
            self.iterations += 1

    def covering(self, precondition: Map, tolerance: float) -> Map:
        """With the inner iteration, which grows the basis until it holds the A-projection of z on Y."""

        def apply(residual: Vector, z: Vector) -> None:
            precondition(residual, z)
            if not self.is_complete:
                image = self._operator.image_of(z.array)
                (energy,) = self._collectives.sum(np.vdot(z.array, image).real)
                self.extend(image, tolerance, np.sqrt(abs(energy)))

        return apply
