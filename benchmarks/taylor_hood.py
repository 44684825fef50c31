"""A nearly incompressible bar of P2–P1 tetrahedra, and the fieldsplit that a user would write for it.

Each rank assembles its own slab. The pressures lie among the displacements, as in a mixed space of DOLFINx.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from itertools import combinations_with_replacement, permutations
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.sequences.contender import Contender
from petsc_podrecycle.sequences.peers import TUNED_GAMG
from petsc_podrecycle.sequences.system import Run, System

from .bricks import AT_ONCE, bump, spreading_damage

CELLS, LAME = (56, 26, 26), 5000.0  # with a shear modulus of 1, Poisson's ratio is 0.4999
# A node lies midway between two corners. A corner's own node names it twice.
PAIRS = np.array(list(combinations_with_replacement(range(4), 2)))
IS_CORNER = PAIRS[:, 0] == PAIRS[:, 1]
# Kuhn's six tetrahedra in the unit cube.
CORNERS = np.array(
    [np.cumsum([[0, 0, 0], *np.eye(3, dtype=int)[list(p)]], 0) for p in permutations(range(3))]
)
POINTS = (5 - 5**0.5) / 20 + np.eye(4) / 5**0.5  # barycentric, of the rule of degree two
MASS = POINTS.T @ POINTS / 24
USERS_SCHUR = 3  # PC_FIELDSPLIT_SCHUR_PRE_USER, whose name in petsc4py has changed


def _element(corners: Array) -> tuple[Array, Array]:
    """The part that the shear modulus scales, and the rest. The four pressures come last."""
    gradients = np.linalg.inv(np.column_stack([np.ones(4), corners]))[1:].T
    i, j = PAIRS.T
    slopes = 4 * (POINTS[:, i, None] * gradients[j] + POINTS[:, j, None] * gradients[i])
    slopes[:, IS_CORNER] = (4 * POINTS[:, :, None] - 1) * gradients
    products = np.einsum("qia,qjb->iajb", slopes, slopes) / 24
    shear = products.swapaxes(1, 3).reshape(30, 30) + np.kron(np.einsum("iaja->ij", products), np.eye(3))
    divergence = POINTS.T @ slopes.reshape(4, 30) / 24
    return np.pad(shear, (0, 4)), np.block([[0 * shear, divergence.T], [divergence, -MASS / LAME]])


class _Slab:
    """This rank's planes of nodes, and the cells that begin in them. The numbers are global."""

    def __init__(self, counts: Array) -> None:
        world, shape = PETSc.COMM_WORLD, 2 * counts + 1
        planes = 2 * (counts[0] * (world.rank + np.arange(2)) // world.size)
        planes[1] += world.rank == world.size - 1
        places = np.indices(shape, np.int32).reshape(3, -1).T
        is_corner, is_own = (
            ~(places % 2).any(axis=1),
            (planes[0] <= places[:, 0]) & (places[:, 0] < planes[1]),
        )
        widths = 3 + is_corner
        firsts, numbers = np.cumsum(widths) - widths, np.cumsum(is_corner) - 1
        origins = 2 * np.indices(counts).reshape(3, -1).T
        origins = origins[(planes[0] - 2 <= origins[:, 0]) & (origins[:, 0] < planes[1])]
        offsets = CORNERS[:, PAIRS].sum(axis=2)
        nodes = np.ravel_multi_index(tuple(np.moveaxis(origins[:, None, None] + offsets, -1, 0)), shape)
        cells = sp.csr_matrix(
            (np.ones(nodes.size), nodes.ravel(), range(0, nodes.size + 1, 10)),
            (nodes.size // 10, len(places)),
        )
        links = (cells[:, is_own].T @ cells) != 0
        self.lengths = [(links @ (widths * each)).repeat(widths[is_own]) for each in (is_own, ~is_own)]
        nodes, origins = nodes[origins[:, 0] >= planes[0]], origins[origins[:, 0] >= planes[0]]
        moves = np.where(places[nodes, :1] > 0, firsts[nodes, None] + np.arange(3), -1)
        corners = nodes[..., IS_CORNER]
        self.unknowns = np.dstack([moves.reshape(len(nodes), 6, 30), firsts[corners] + 3])
        self.pressures, self.centres = numbers[corners], (origins + 1) / (2 * counts)
        self.places = places[is_own] / 2
        self.is_pressure = np.concatenate([np.arange(width) == 3 for width in widths[is_own]])

    def vector(self, matrix: PETSc.Mat, displacements: Array) -> PETSc.Vec:
        result = matrix.createVecRight()
        result.array[~self.is_pressure] = displacements.ravel()
        return result


def taylor_hood(size: float = 1.0, count: int = 8) -> Run:
    """Held at x = 0, while a soft zone spreads. The matrix carries what the peer needs as an attribute."""
    counts = np.maximum(2, np.rint(size * np.array(CELLS))).astype(int)
    slab, elements = _Slab(counts), [_element(each) for each in CORNERS]
    with ExitStack() as cleanup:

        def kept(item: PETSc.Object) -> PETSc.Object:
            return cleanup.enter_context(owned(item))

        def empty(lengths: list[Array]) -> PETSc.Mat:
            sizes = (len(lengths[0]), None)
            return kept(PETSc.Mat().createAIJ((sizes, sizes), nnz=[n.astype(PETSc.IntType) for n in lengths]))

        matrix, corners = empty(slab.lengths), np.count_nonzero(slab.is_pressure)
        mass = empty([np.full(corners, min(15, corners)), np.full(corners, 4 * (PETSc.COMM_WORLD.size > 1))])
        mass.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        rigid = kept(
            PETSc.NullSpace().createRigidBody(kept(PETSc.Vec().createWithArray(slab.places, bsize=3)))
        )
        modes = [kept(slab.vector(matrix, each.array_r)) for each in rigid.getVecs()]
        matrix.setNearNullSpace(kept(PETSc.NullSpace().create(vectors=modes)))
        matrix.setAttr("fields", (slab.is_pressure, rigid, mass))
        system, is_held = System(matrix, *map(kept, matrix.createVecs())), slab.places[:, :1] == 0
        held = kept(slab.vector(matrix, is_held.repeat(3)))
        for step in range(count):
            weights = spreading_damage(slab.centres, step)
            for each in (matrix, mass) if step else ():
                each.zeroEntries()
            for kind, (shear, rest) in enumerate(elements):
                rows = slab.pressures[:, kind].astype(PETSc.IntType, order="C")
                mass.setValuesRCV(rows, rows, np.outer(-0.5 / weights - 1 / LAME, MASS), addv=True)
                for part in (slice(first, first + AT_ONCE) for first in range(0, len(weights), AT_ONCE)):
                    rows = slab.unknowns[part, kind].astype(PETSc.IntType, order="C")
                    matrix.setValuesRCV(rows, rows, np.outer(weights[part], shear) + rest.ravel(), addv=True)
            for each in (matrix, mass):
                each.assemble(PETSc.Mat.AssemblyType.FLUSH)
            rows = matrix.getOwnershipRange()[0] + np.flatnonzero(held.array_r).astype(PETSc.IntType)[:, None]
            matrix.setValuesRCV(rows, rows, np.ones(rows.shape))
            for each in (matrix, mass):
                each.assemble()
            forces = np.outer(0.1 + bump(1 - slab.places / counts, step), [1, np.cos(step / 3), 0.5])
            system.rhs.array[~slab.is_pressure] = (forces * ~is_held).ravel()
            yield system


class Fieldsplit:
    """PCFIELDSPLIT with the fields, modes and Schur complement that no option can give it."""

    _split: PETSc.PC | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[0]
        if self._split is None:
            is_pressure, modes, mass = matrix.getAttr("fields")
            self._split = PETSc.PC().create()
            self._split.setOptionsPrefix(pc.getOptionsPrefix() + "split_")
            self._split.setType("fieldsplit")
            first = matrix.getOwnershipRange()[0]
            u, p = (
                PETSc.IS().createGeneral(first + np.flatnonzero(marks).astype(PETSc.IntType))
                for marks in (~is_pressure, is_pressure)
            )
            u.setBlockSize(3)
            u.compose("nearnullspace", modes)
            self._split.setFieldSplitIS(("u", u), ("p", p))
            self._split.setFromOptions()
            self._split.setFieldSplitSchurPreType(USERS_SCHUR, mass)
        self._split.setOperators(matrix)
        self._split.setUp()

    def apply(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        assert self._split is not None
        self._split.apply(source, target)

    def destroy(self, pc: PETSc.PC) -> None:
        if self._split is not None:
            self._split.destroy()


def kept_fieldsplit(gamg: Mapping[str, Any]) -> Contender:
    """An upper block triangle of one GAMG cycle and Gauss–Seidel on the pressure's mass matrix."""
    split = {
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        **{f"fieldsplit_{field}_ksp_type": "preonly" for field in "up"},
        **{f"fieldsplit_u_{name}": value for name, value in {**TUNED_GAMG, **gamg}.items()},
        "fieldsplit_p_pc_type": "sor",
    }
    options = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "pc_type": "python"}
    options["pc_python_type"] = f"{__name__}.Fieldsplit"
    options |= {f"split_{name}": value for name, value in split.items()}
    return Contender("kept fieldsplit", options, lags_up_to=200)
