"""Quadratic elements are coarsened to their vertices first."""

import numpy as np
import pytest
import scipy.sparse as sp
from elements import Body
from grids import clamped, sparse_mat
from problems import IS_COMPLEX, Solver

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.preconditioner.recycled import multigrid_of

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.builds,
    pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real"),
]


def solved(body, modes=None, block=None):
    """The iterations, and the unknowns of the coarse levels."""
    solver = Solver(pc=RecycledGAMG(factor="never"))
    matrix = sparse_mat(
        body.matrix, block=block or body.dimension, modes=body.modes if modes is None else modes
    )
    count = solver.converges(body.matrix, body.load, matrix)
    return count, [
        each.total
        for each in multigrid_of(solver.ksp.getPC()).selector.methods["multigrid"].cycle.interpolations
    ]


@pytest.mark.parametrize(
    ("name", "cells", "bend"),
    [
        ("P2 triangles", (20, 6), 0),
        ("P2 triangles", (20, 6), 0.2),
        ("Q2 quadrilaterals", (20, 6), 0),
        ("S2 quadrilaterals", (20, 6), 0),
        ("P2 tetrahedra", (8, 3, 3), 0),
        ("P2 tetrahedra", (8, 3, 3), 0.2),
        ("Q2 hexahedra", (6, 2, 2), 0),
        ("S2 hexahedra", (6, 3, 2), 0),
    ],
)
def test_the_first_coarse_level_is_the_vertices(name, cells, bend):
    body = Body(name, *cells, bend=bend)
    count, levels = solved(body)
    assert levels == [body.dimension * body.vertices] and count < 50


def test_many_vertices_go_on_to_aggregation_without_a_declared_block_size():
    body = Body("P2 triangles", 60, 20)
    count, levels = solved(body, block=1)
    assert levels[0] == 2 * body.vertices and len(levels) == 2 and count < 35


@pytest.mark.parametrize("name", ["P1 tetrahedra", "Q1 hexahedra", "P2 tetrahedra"])
def test_linear_elements_and_translations_alone_are_aggregated(name):
    body = Body(name, 8, 4, 4)
    _, levels = solved(body, modes=body.modes[:, : 3 if "2" in name else 6])
    assert levels[0] < 0.8 * 3 * body.vertices


def test_modes_that_turn_with_the_body_are_followed():
    body, solver, counts = (
        Body("Q1 hexahedra", 40, 3, 3),
        Solver(pc=RecycledGAMG(factor="never"), rtol=1e-6),
        [],
    )
    for angle in np.minimum(0.1 * np.arange(20), 1.2):
        turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        rotation = sp.kron(sp.eye(len(body.points)), turn, "csr")
        entries = clamped(rotation @ body.free_matrix @ rotation.T, body.fixed)
        matrix = sparse_mat(entries, block=3, modes=rotation @ body.modes)
        counts.append(solver.converges(entries, np.cos(len(counts) * np.arange(len(body.load))), matrix))
    assert multigrid_of(solver.ksp.getPC()).selector.method.interpolation_builds > 1
    assert max(counts[-2:]) <= 1.2 * counts[0]
