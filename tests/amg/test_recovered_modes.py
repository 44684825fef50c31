"""Programs that give neither rigid-body modes nor a block size."""

from contextlib import ExitStack
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from elements import Body
from grids import MULTIGRID, Grid, clamped, run_sequence, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver, gathered, printed

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.amg import geometry, hierarchy
from petsc_podrecycle.amg.coarsening import BlockCoarsening
from petsc_podrecycle.amg.coarsest import CoarsestSettings
from petsc_podrecycle.amg.cycle import Cycle
from petsc_podrecycle.amg.gamg import Aggregates
from petsc_podrecycle.amg.geometry import coordinates_of
from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.backend.csr import local_rows
from petsc_podrecycle.matrix.nodes import find_nodes
from petsc_podrecycle.matrix.symmetric_blocks import BlockCopy
from petsc_podrecycle.matrix.tally import Tally
from petsc_podrecycle.preconditioner.recycled import multigrid_of

pytestmark = [pytest.mark.ranks, pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")]
RECOVERED = "rigid-body modes recovered from the matrix"
GRID = Grid(200, 6)  # its nodes do not divide evenly among two ranks
FIXED = np.repeat(GRID.left, 2)


def iterations(**layout):
    solver, counts, random, matrix = (
        Solver(pc=RecycledGAMG(factor="never"), keep=8, rtol=1e-6),
        [],
        np.random.default_rng(0),
        None,
    )
    for step in range(14):
        dense = clamped(GRID.elasticity(1 + GRID.spot(0.02 * step, on_cells=True)), FIXED)
        matrix = sparse_mat(dense, matrix, **layout)
        counts.append(solver.converges(dense, random.standard_normal(len(FIXED)) * ~FIXED, matrix))
    return counts, solver, matrix


@pytest.mark.parametrize("block", [1, 2])
def test_recovered_modes_take_the_place_of_rigid_body_modes(block, capfd):
    given = iterations(block=2, modes=GRID.rigid_body_modes())[0]
    recovered, solver, matrix = iterations(block=block)
    assert recovered[0] <= 2.5 * given[0] and recovered[-1] <= 1.3 * given[-1]
    assert matrix.getBlockSize() == block and not matrix.getNearNullSpace().handle
    solver.ksp.view()
    assert RECOVERED in printed(capfd)


def first_solve(entries, preset="cg", kind="aij", **layout):
    solver, matrix = Solver(preset, pc=RecycledGAMG(factor="never")), sparse_mat(entries, **layout)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "sbaij")
    matrix = matrix if kind == "aij" else matrix.convert(kind, PETSc.Mat())
    count = solver.converges(entries, entries @ np.cos(np.arange(entries.shape[0]) / 300), matrix)
    return count, multigrid_of(solver.ksp.getPC()).view()


@cache
def beam(name):
    return Body(name, *((12, 2, 2) if "2" in name else (30, 5, 5)))


@pytest.mark.parametrize(
    "form", ["aij", "baij", "sbaij", "by component", "rollers", "penalty", "small units"]
)
@pytest.mark.parametrize("name", ["Q1 hexahedra", "P1 tetrahedra", "P2 tetrahedra"])
def test_a_beam_in_any_form_needs_few_more_iterations_without_its_modes(name, form):
    body = beam(name)
    entries, order, layout = body.matrix, np.arange(len(body.load)), {"block": 3}
    if form == "by component":
        order, layout = order.reshape(-1, 3).T.ravel(), {}
    elif form == "rollers":  # the unknowns across one long face leave the system
        order, layout = (
            order[~np.outer(body.points[:, 1] == body.points[:, 1].min(), [0, 1, 0]).astype(bool).ravel()],
            {},
        )
    elif form == "penalty":
        entries = (body.free_matrix + sp.diags(1e12 * body.fixed)).tocsr()
    elif form == "small units":
        entries = clamped(1e-9 * body.free_matrix, body.fixed)
    entries = entries.tobsr((3, 3)).tocsr()[order][:, order]  # with the zeros that show the nodes
    given, _ = first_solve(entries, modes=body.modes[order], **layout)
    count, description = first_solve(entries, kind=form if "aij" in form else "aij", **layout)
    # Whether they are refined depends on the supports and the partition.
    origins = {f"near null space: {RECOVERED}", f"near null space: {RECOVERED}, and refined"}
    assert origins & set(description) and count <= 2.5 * given


def test_the_top_mode_of_a_free_body_is_its_coordinates():
    body = Body("P1 tetrahedra", 6, 5, 4)
    matrix = sparse_mat(body.free_matrix, block=3)
    with ExitStack() as cleanup, local_rows(matrix) as rows:
        fine = BlockCopy(rows, 3, PETSc.COMM_WORLD, cleanup, Tally())
        fine.load(rows, matrix.getDiagonal().array.copy())

        def cycle_on(level, cleanup):
            coarsening = BlockCoarsening(np.ones((fine.nodes, 1)), False, Aggregates(), WORLD.size)
            return Cycle(level, coarsening, CoarsestSettings("petsc", {}, WORLD.size), True, cleanup)

        found = gathered(coordinates_of(fine, cycle_on))
    found, true = (np.ravel(each - each.mean(axis=0)) for each in (found, body.points))
    assert abs(found @ true) > 0.999 * np.linalg.norm(found) * np.linalg.norm(true)


@pytest.mark.parametrize("size", [2, 3])
def test_coupled_fields_are_not_taken_for_a_solid(size, monkeypatch):
    grid = Grid(25, 25)
    entries = sp.kron(grid.diffusion(), np.eye(size) + 0.5) + sp.kron(
        grid.mass(), np.diag(1.0 + np.arange(size))
    )
    monkeypatch.delattr(geometry, "_traces")  # so it must be told without an iteration
    count, description = first_solve(entries.tocsr(), block=size)
    assert "near null space: translations" in description and count < 20


def test_given_modes_are_used_without_a_block_size_and_left_as_they_are():
    declared = iterations(block=2, modes=GRID.rigid_body_modes())[0]
    counts, _, matrix = iterations(modes=GRID.rigid_body_modes())
    assert counts[0] <= 1.3 * declared[0] and len(matrix.getNearNullSpace().getVecs()) == 3


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_nodal_blocks_are_recognised(size):
    matrix = sparse_mat(sp.kron(Grid(11, 11).diffusion(), np.eye(size) + 0.1, "csr"))
    assert find_nodes(matrix, 0, Collectives(WORLD)).size == size


def test_a_thin_strip_gets_the_further_steps_that_its_rotations_need():
    body = Body("P1 tetrahedra", 150, 20, 1)
    given, _ = first_solve(body.matrix, block=3, modes=body.modes)
    assert first_solve(body.matrix, block=3)[0] <= 2.5 * given


def plate_held_at_its_rim(name, cells, layers):
    body = Body(name, cells, cells, layers)
    on_rim = np.isin(body.points[:, :2], (0, cells)).any(axis=1)
    return clamped(body.free_matrix, on_rim.repeat(3)), body.modes


def assembly():
    """The recovered coordinates gather in one of its parts."""
    parts = Body("Q1 hexahedra", 20, 16, 2, thickness=0.1), Body("Q1 hexahedra", 30, 4, 4)
    return sp.block_diag([each.matrix for each in parts], "csr"), np.vstack([each.modes for each in parts])


SLOW_WITH_COORDINATES = {
    "linear plate": lambda: plate_held_at_its_rim("Q1 hexahedra", 40, 1),
    "quadratic plate": lambda: plate_held_at_its_rim("P2 tetrahedra", 24, 1),
    "assembly": assembly,
}


@pytest.mark.parametrize("name", SLOW_WITH_COORDINATES)
def test_rotations_that_leave_the_cycle_slow_are_refined(name, monkeypatch):
    entries, modes = SLOW_WITH_COORDINATES[name]()
    given, _ = first_solve(entries, block=3, modes=modes)
    count, description = first_solve(entries, block=3)
    monkeypatch.setattr(hierarchy, "ROUNDS", 0)
    unrefined, _ = first_solve(entries, block=3)
    assert f"near null space: {RECOVERED}, and refined" in description
    assert count <= 1.7 * given and count <= 0.75 * unrefined


def test_good_rotations_are_not_refined():
    assert f"near null space: {RECOVERED}" in first_solve(Body("Q1 hexahedra", 16, 8, 8).matrix, block=3)[1]


@pytest.mark.parametrize("elastic", [False, True])
def test_scaled_unknowns_get_modes_by_relaxation(elastic, monkeypatch):
    grid = Grid(120, 30)
    plain = (
        clamped(grid.elasticity(), np.repeat(grid.left, 2))
        if elastic
        else clamped(grid.diffusion(), grid.left)
    )
    scales = 10 ** np.random.default_rng(0).uniform(-1, 1, plain.shape[0])
    system = sp.diags(scales) @ plain @ sp.diags(scales), scales
    options = {"ksp_type": "cg", "ksp_rtol": 1e-8, **MULTIGRID}
    relaxed = run_sequence([system], options, block=1 + elastic)
    monkeypatch.setattr("petsc_podrecycle.matrix.nodes.SCALED_ROWS", 1)
    assert (
        relaxed.errors[0] < 1e-6
        and relaxed.iterations[0] < run_sequence([system], options, block=1 + elastic).iterations[0] / 2
    )
