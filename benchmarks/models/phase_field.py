"""Phase-field fracture of a notched block in antiplane shear, by the staggered scheme.

The AT2 model of B. Bourdin, G. A. Francfort and J.-J. Marigo, J. Mech. Phys. Solids 48(4), 2000, with the
history field of C. Miehe, M. Hofacker and F. Welschinger, Comput. Methods Appl. Mech. Engrg. 199, 2010.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.models.solid import Solid, voxel_mesh
from petsc_podrecycle.sequences.system import Run, System

LENGTH_SCALE = 2.5  # in cells
RESIDUAL_STIFFNESS = 1e-6
FIRST_LOAD, LOAD_STEP, PASSES = 1.3, 0.06, 3  # of Griffith's load; passes for each load


def phase_field(size: float = 1.0, count: int = 60) -> Run:
    """Displacement and damage in turn: two sequences of one size, in one Mat."""
    side, depth = max(6, 2 * round(32 * size)), max(1, round(8 * size))
    points, cells = voxel_mesh(np.arange(side + 1.0), np.arange(side + 1.0), np.arange(depth + 1.0))
    solid = Solid(points, cells, np.zeros(points.shape, bool), PETSc.COMM_WORLD)
    cells, total, own = solid.cells, len(points), slice(solid.first, solid.last)
    stiffness = np.einsum("eq,eqai,eqbi->eab", solid.volumes, solid.gradients, solid.gradients)
    mass = np.einsum("eq,eqa,eqb->eab", solid.volumes, solid.shapes, solid.shapes)
    x, y, _ = points.T
    is_held, centres = (y == 0) | (y == side), points[cells].mean(axis=1)
    history = 1e3 * ((abs(centres[:, 1] - side / 2) < 1) & (centres[:, 0] < side / 4))  # the notch
    where = np.repeat(cells, 8, axis=1).ravel(), np.tile(cells, 8).ravel()

    def own_rows(elements: Array) -> scipy.sparse.csr_matrix:
        return scipy.sparse.csr_matrix((elements.ravel(), where), shape=(total, total))[own]

    rows = own_rows(mass)
    pattern = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
    row_of_each = solid.first + np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=pattern)
    system = System(matrix, matrix.createVecLeft(), matrix.createVecRight())

    def posed(values: Array, rhs: Array) -> System:
        matrix.setValuesCSR(*pattern, values)
        matrix.assemble()
        system.rhs.array[:] = rhs
        return system

    def answer() -> Array:
        solid.system.solution.array[::3] = system.solution.array_r
        return solid.answer()[:, 0]

    damage = np.zeros(total)
    try:
        for step in range(count):
            given = (
                (FIRST_LOAD + LOAD_STEP * (step // (2 * PASSES)))
                * np.sqrt(side / 2)
                * np.sign(y - side / 2)
                * is_held
            )
            if step % 2:
                intact = RESIDUAL_STIFFNESS + (1 - damage[cells].mean(axis=1)) ** 2
                rows = own_rows(intact[:, None, None] * stiffness)
                is_cut = (is_held[row_of_each] | is_held[rows.indices]) & (row_of_each != rows.indices)
                yield posed(np.where(is_cut, 0, rows.data), np.where(is_held[own], 0, -(rows @ given)))
                nodal = (answer() + given)[cells]
                history = np.maximum(history, np.einsum("ea,eab,eb->e", nodal, stiffness, nodal))  # 2ψ
            else:
                rows = own_rows(LENGTH_SCALE * stiffness + (1 / LENGTH_SCALE + history)[:, None, None] * mass)
                yield posed(rows.data, own_rows(history[:, None, None] * mass) @ np.ones(total))
                damage = answer().clip(0, 1)
    finally:
        for item in (solid, matrix, system.rhs, system.solution):
            item.destroy()
