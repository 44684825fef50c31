"""Sequences on a DMDA of unit bricks, which each rank assembles for itself. They reach any size."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import product

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.sequences.system import Run, System

LAME, SHEAR = 0.6, 0.4
AT_ONCE = 10_000  # cells


def _element(corners: Array, is_solid: bool) -> Array:
    """By Gauss's rule. `corners` are zeros and ones."""
    dimension, total = corners.shape[1], 0.0
    for point in product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=dimension):
        factors = np.where(corners, point, 1 - np.array(point))
        slopes = factors.prod(axis=1, keepdims=True) / factors * (2 * corners - 1)
        total = total + np.einsum("ia,jb->iajb", slopes, slopes) / 2**dimension
    laplace = np.einsum("iaja->ij", total)
    if not is_solid:
        return laplace
    elastic = (LAME * total + SHEAR * total.swapaxes(1, 3)).reshape(corners.size, -1)
    return elastic + SHEAR * np.kron(laplace, np.eye(dimension))


def bump(places: Array, time: float) -> Array:
    return np.exp(
        -25 * ((places - 0.3 - 0.03 * time * np.arange(1, places.shape[1] + 1) / 2) ** 2).sum(axis=1)
    )


def spreading_damage(places: Array, step: int) -> Array:
    return 1 - 0.8 * bump(places, step)


def growing_notch(places: Array, step: int) -> Array:
    return np.where((abs(places[:, 0] - 0.3) < 0.01) & (places[:, -1] < 0.1 + 0.04 * step), 1e-3, 1.0)


def bricks(
    cells: tuple[int, ...],
    stiffness: Callable[[Array, int], Array],
    size: float = 1.0,
    count: int = 12,
    is_solid: bool = True,
    has_modes: bool = True,
) -> Run:
    """A body that is held at x = 0. `stiffness` takes places in the unit box; `size` scales each edge."""
    counts = np.maximum(2, np.rint(size * np.array(cells))).astype(int)
    dimension, width = len(cells), len(cells) if is_solid else 1
    with ExitStack() as cleanup:

        def kept(item: PETSc.Object) -> PETSc.Object:
            return cleanup.enter_context(owned(item))

        grid = kept(PETSc.DMDA().create(dof=width, sizes=counts + 1, stencil_type="box", stencil_width=1))
        grid.setUniformCoordinates(*(float(end) for length in counts for end in (0, length)))
        grid.setElementType("q1")
        matrix, nodes = kept(grid.createMat()), grid.getElements()
        points = np.rint(kept(grid.getCoordinatesLocal()).array.real.reshape(-1, dimension))
        own = kept(grid.getCoordinates()).array.real.reshape(-1, dimension)
        element, centres = (
            _element(points[nodes[0]] - points[nodes[0]].min(axis=0), is_solid),
            points[nodes].mean(axis=1),
        )
        nodes, is_held = np.where(points[nodes, 0] > 0, nodes, -1), (own[:, 0] == 0).repeat(width)
        system = System(matrix, *map(kept, matrix.createVecs()))
        if is_solid and has_modes:
            system.rhs.setArray(own.ravel())
            matrix.setNearNullSpace(kept(PETSc.NullSpace().createRigidBody(system.rhs)))
        for step in range(count):
            matrix.zeroEntries()
            weights = stiffness(centres / counts, step)
            for part in (slice(first, first + AT_ONCE) for first in range(0, len(nodes), AT_ONCE)):
                values = np.outer(weights[part], element.ravel())
                matrix.setValuesBlockedLocalRCV(nodes[part], nodes[part], values, addv=True)
            matrix.assemble()
            system.rhs.setArray(1.0 * is_held)
            matrix.setDiagonal(system.rhs, addv=True)
            forces = np.outer(0.1 + bump(1 - own / counts, step), [1, np.cos(step / 3), 0.5][:width])
            system.rhs.setArray(forces.ravel() * ~is_held)
            yield system


BRICKS: dict[str, Callable[..., Run]] = {
    "solid": partial(bricks, (128, 50, 50), spreading_damage),
    "solid_no_modes": partial(bricks, (128, 50, 50), spreading_damage, has_modes=False),
    "notched_solid": partial(bricks, (128, 50, 50), growing_notch),
    "heat": partial(bricks, (100, 100, 100), spreading_damage, is_solid=False),
    "plane": partial(bricks, (900, 555), spreading_damage),
}
