"""Solids with a second field, scaled rows or friction. Each field is judged against a direct solve."""

from contextlib import ExitStack

import numpy as np
import pytest
import scipy.sparse as sp
from coupled import KINDS, Coupled, coupled
from grids import (
    MULTIGRID,
    Grid,
    buckled,
    clamped,
    configured,
    exact_solution,
    run_sequence,
    sparse_mat,
    stokes,
)
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, dense_of, gathered, printed, raises, to_vec

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.clients import SOLVER
from petsc_podrecycle.matrix.symmetric_part import symmetric_part

pytestmark = [pytest.mark.ranks, pytest.mark.skipif(IS_COMPLEX, reason="these need the kernels")]
RTOL, GRID = 1e-8, Grid(30, 20)
OURS = {**SOLVER, **MULTIGRID, "ksp_podrecycle_fallback": "auto", "ksp_rtol": RTOL, "ksp_max_it": 200}
FEW = 45  # iterations; with one multigrid for the whole matrix these systems take hundreds, or fail


def sequence(kind, count=3, **form):
    return [coupled(kind, GRID, step, **form) for step in range(count)]


def run(systems, options=OURS, has_modes=True, **layout):
    modes = systems[0].modes if has_modes else None
    result = run_sequence([each.for_a_run() for each in systems], options, modes=modes, **layout)
    assert min(result.reasons) > 0
    return result


def holds(result, method="block triangle"):
    assert max(result.errors) < RTOL and max(result.residuals) < RTOL and max(result.iterations) <= FEW
    assert {report.method for report in result.reports} == {method}


def own_rows(mat, marks):
    first, last = mat.getOwnershipRange()
    return PETSc.IS().createGeneral((first + np.flatnonzero(marks[first:last])).astype(PETSc.IntType))


def solver_for(mat, pmat=None, **options):
    ksp = configured(PETSc.KSP().create(), {**OURS, **options})
    ksp.setOperators(mat, pmat)
    return ksp


def solve(ksp, mat, system, is_transposed=False):
    """Returns the iterations."""
    x = mat.createVecRight()
    (ksp.solveTranspose if is_transposed else ksp.solve)(to_vec(mat, system.rhs), x)
    assert ksp.getConvergedReason() > 0
    assert (system.transposed() if is_transposed else system).for_a_run()[3](gathered(x.array_r)) < RTOL
    return ksp.getIterationNumber()


def viewed(ksp, capfd):
    ksp.getPC().view()
    return printed(capfd)


@pytest.mark.parametrize(
    ("sign", "order", "has_modes"),
    [(1, "by field", True), (-1, "by node", False), (-1, "second first", True)],
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_matrix_alone_shows_the_fields(kind, sign, order, has_modes):
    holds(run(sequence(kind, sign=sign, order=order), has_modes=has_modes))


@pytest.mark.parametrize("kind", ["soil", "piezo"])
def test_a_finer_mesh_takes_hardly_more_iterations(kind):
    coarse, fine = (run([coupled(kind, grid, 0)]).iterations[0] for grid in (GRID, Grid(75, 50)))
    assert fine <= 1.3 * coarse


@pytest.mark.parametrize("kind", ["soil", "piezo"])
def test_the_units_of_a_field_do_not_change_the_iterations(kind):
    systems = sequence(kind, 2)
    units = np.where(systems[0].is_second, 2.0**30, 1)
    scaled = [
        s._replace(matrix=sp.diags(units) @ s.matrix @ sp.diags(units), rhs=units * s.rhs) for s in systems
    ]
    plain, other = run(systems), run(scaled)
    assert max(other.errors) < RTOL and np.allclose(plain.iterations, other.iterations, atol=5)


def test_three_fields():
    """A temperature acts on a soil."""
    soil, heat = coupled("soil", GRID, 0), coupled("thermal", GRID, 0)
    is_heat, count = heat.is_second, GRID.size
    expansion = sp.vstack([1e-3 * heat.matrix[~is_heat][:, is_heat], sp.csr_matrix((count, count))])
    matrix = sp.bmat([[soil.matrix, expansion], [None, heat.matrix[is_heat][:, is_heat]]], "csr")
    rhs, numbers = np.append(soil.rhs, heat.rhs[is_heat]), np.repeat([0, 0, 1, 2], count)
    systems = [
        Coupled(matrix, rhs, numbers == each, np.pad(soil.modes, [(0, count), (0, 0)])) for each in (1, 2)
    ]
    for system in systems:
        holds(run([system]))


def test_an_enclosed_incompressible_body_with_its_null_space():
    viscous = stokes(24, is_pinned=False)
    is_pressure = viscous.diagonal() == 0
    load = np.sin(np.arange(len(is_pressure)) / 50) * ~is_pressure
    kernel = 1.0 * is_pressure[:, None]
    exact = np.append(exact_solution(viscous[:-1, :-1], load[:-1]), 0)
    exact -= exact[is_pressure].mean() * is_pressure
    result = run_sequence([(viscous, load, None, exact, kernel)], OURS)
    assert result.reasons[0] > 0 and result.errors[0] < RTOL and result.iterations[0] < 2 * FEW


def test_no_factor_beyond_its_limit_is_made_while_the_iteration_succeeds():
    holds(
        run(sequence("soil"), {**OURS, "pc_recycledgamg_factor": "auto", "pc_recycledgamg_factor_memory": 1})
    )


def test_a_coupled_sequence_is_recycled_and_a_checkpoint_keeps_it(tmp_path):
    systems, path = sequence("rubber", 8), WORLD.bcast(tmp_path) / "rubber.pod"
    first = run(systems[:-1], {**OURS, "ksp_podrecycle_save": path})
    resumed = run(systems[-1:], {**OURS, "ksp_podrecycle_load": path})
    assert max(first.iterations[-1], *resumed.iterations) < 0.7 * first.iterations[0]
    assert all(note.startswith("GCR") for note in first.notes) and first.notes


def test_a_sequence_keeps_its_space_through_indefinite_systems():
    stiffness, fixed = GRID.elasticity(), GRID.left.repeat(2)
    sound, load = clamped(stiffness, fixed), np.tile([0.3, 1], GRID.size) * ~fixed
    systems = [(buckled(sound, share), load) for share in (0, 0.3, 0.6, 1.5, 1.8, 2.1, 0.5)]
    result = run_sequence(systems, OURS, block=2, modes=GRID.rigid_body_modes())
    assert min(result.reasons) > 0 and max(result.errors) < 10 * RTOL
    assert any("GCR" in note for note in result.notes)
    assert max(result.iterations[-2:]) < 0.7 * result.iterations[0]


@pytest.mark.parametrize("kind", ["rubber", "thermal", "ties"])
def test_a_transposed_solve(kind):
    system = coupled(kind, GRID, 0, sign=-1)
    mat = sparse_mat(system.matrix, modes=system.modes)
    ksp = solver_for(mat)
    assert max(solve(ksp, mat, system, way) for way in (False, True, False)) <= FEW


@pytest.mark.parametrize(("method", "kind"), [("gmres", "rubber"), ("gmres", "ties"), ("minres", "rubber")])
def test_petscs_own_methods_take_the_preconditioner(method, kind):
    side = {"ksp_pc_side": "right", "ksp_gmres_restart": 100} if method == "gmres" else {}
    result = run(sequence(kind), {**MULTIGRID, "ksp_type": method, "ksp_rtol": 1e-10, **side})
    assert max(result.errors) < 1e-6 and max(result.iterations) < (1.5 if side else 4) * FEW


@pytest.mark.parametrize("storage", ["baij", "sbaij"])
def test_blocked_storage(storage):
    system = coupled("piezo", GRID, 0, order="by node")
    mat = sparse_mat(system.matrix, block=3)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    mat = mat.convert(storage, PETSc.Mat())
    assert solve(solver_for(mat), mat, system) <= FEW


def test_one_rank_may_hold_no_rows():
    system = coupled("soil", GRID, 0)
    whole = sparse_mat(system.matrix)
    rows = np.array_split(np.arange(len(system.rhs)), max(1, WORLD.size - 1)) + [np.arange(0)]
    chosen = PETSc.IS().createGeneral(rows[WORLD.rank].astype(PETSc.IntType))
    mat = whole.createSubMatrix(chosen, chosen)
    assert solve(solver_for(mat), mat, system) <= FEW


def test_set_fields_wins_and_the_view_says_so(capfd):
    system = coupled("thermal", GRID, 0, order="by node")
    mat = sparse_mat(system.matrix)
    ksp = solver_for(mat)
    solve(ksp, mat, system)
    assert "by the unsymmetric links" in viewed(ksp, capfd)
    ksp.getPC().getPythonContext().set_fields(
        own_rows(mat, system.is_second), own_rows(mat, ~system.is_second)
    )
    assert solve(ksp, mat, system) <= FEW
    view = viewed(ksp, capfd)
    assert "by set_fields" in view and f"second field: {GRID.size} unknowns" in view


def test_fields_that_leave_rows_out_are_an_error_on_all_ranks():
    system = coupled("rubber", GRID, 0)
    mat = sparse_mat(system.matrix)
    ksp, is_early = solver_for(mat), np.arange(len(system.rhs)) < len(system.rhs) - 1
    context, first = ksp.getPC().getPythonContext(), own_rows(mat, ~system.is_second)
    context.set_fields(first, own_rows(mat, system.is_second & is_early))
    with raises(ValueError, "each of a rank's rows once"):
        solve(ksp, mat, system)
    context.set_fields(first, own_rows(mat, system.is_second))
    assert solve(ksp, mat, system) <= FEW
    with pytest.raises(TypeError, match="two or more"):
        RecycledGAMG().set_fields([first, first])


def test_fields_of_a_definite_matrix_are_said_to_have_no_effect(capfd):
    mat = sparse_mat(clamped(GRID.diffusion(), GRID.left))
    ksp = solver_for(mat)
    ksp.getPC().getPythonContext().set_fields(own_rows(mat, GRID.x < 1), own_rows(mat, GRID.x >= 1))
    ksp.solve(to_vec(mat, GRID.x), mat.createVecRight())
    assert WORLD.bcast(capfd.readouterr().err).count("set_fields has no effect") == 1


def test_a_nest_gives_the_fields_and_the_modes(capfd):
    system = coupled("soil", GRID, 0, order="by node")
    whole = sparse_mat(system.matrix, block=3)
    sets = [own_rows(whole, marks) for marks in (~system.is_second, system.is_second)]
    blocks = [[whole.createSubMatrix(rows, columns) for columns in sets] for rows in sets]
    modes = [to_vec(blocks[0][0], each) for each in np.linalg.qr(GRID.rigid_body_modes())[0].T]
    blocks[0][0].setNearNullSpace(PETSc.NullSpace().create(vectors=modes))
    ksp = solver_for(PETSc.Mat().createNest(blocks, sets, sets))
    assert solve(ksp, whole, system) <= FEW
    blocks[1][1].scale(2.0)
    ksp.getOperators()[0].assemble()
    second = sp.diags(1.0 * system.is_second)
    assert solve(ksp, whole, system._replace(matrix=system.matrix + second @ system.matrix @ second)) <= FEW
    view = viewed(ksp, capfd)
    assert "by the MatNest" in view and "recovered" not in view


def test_a_dm_gives_the_fields(capfd):
    system = coupled("thermal", GRID, 0)
    mat, shell = sparse_mat(system.matrix), PETSc.DMShell().create()
    sets = [own_rows(mat, marks) for marks in (~system.is_second, system.is_second)]
    shell.setCreateFieldDecomposition(lambda dm: (["u", "T"], sets, None))
    ksp = solver_for(mat)
    ksp.getPC().setDM(shell)
    assert solve(ksp, mat, system) <= FEW and "by the DM" in viewed(ksp, capfd)


def test_the_pmat_gives_the_schur_complement(capfd):
    system = coupled("rubber", GRID, 0)
    mass = sp.block_diag([sp.csr_matrix((2 * GRID.size,) * 2), GRID.mass() / 1e6])
    mat = sparse_mat(system.matrix, modes=system.modes)
    ksp = solver_for(mat, sparse_mat(system.matrix - mass))
    assert solve(ksp, mat, system) <= FEW and "the second block of the Pmat" in viewed(ksp, capfd)


def test_a_budget_is_refused_or_suffices():
    system = coupled("rubber", GRID, 0)
    mat = sparse_mat(system.matrix)
    with raises(MemoryError, "needs 4[0-9] MB"):
        solve(solver_for(mat, ksp_podrecycle_memory=0.01), mat, system)
    assert solve(solver_for(mat, ksp_podrecycle_memory=49), mat, system) <= FEW


def one_field(matrices, method, **options):
    load = np.tile([0.3, 1], GRID.size) * ~GRID.left.repeat(2)
    systems = [(each, load) for each in matrices]
    holds(run_sequence(systems, {**OURS, **options}, block=2, modes=GRID.rigid_body_modes()), method)


def test_rows_that_the_program_has_scaled_are_no_asymmetry():
    factors = sp.diags(10 ** np.random.default_rng(0).uniform(-2, 2, 2 * GRID.size))
    one_field(
        [factors @ clamped(GRID.elasticity(1 + k * GRID.spot(0, True)), GRID.left.repeat(2)) for k in (0, 1)],
        "scaled rows",
    )


@pytest.mark.parametrize("angle", [0, 0.6])
def test_friction_in_any_axes_keeps_the_multigrid(angle):
    """A penalty on the normal motion of the lower side, with a force of 0.3 times that along it."""
    normal, along = np.array([-np.sin(angle), np.cos(angle)]), np.array([np.cos(angle), np.sin(angle)])
    slip = 100 * np.outer(normal + 0.3 * along, normal)
    contacts = [sp.kron(sp.diags(1.0 * ((GRID.y == 0) & (GRID.x > start))), slip) for start in (1, 0.9, 0.8)]
    matrices = [clamped(GRID.elasticity() + each, GRID.left.repeat(2)) for each in contacts]
    one_field(matrices, "multigrid")
    halves = np.arange(2 * GRID.size) % 2 > 0
    system, mat = Coupled(matrices[0], np.ones(len(halves)), halves, None), sparse_mat(matrices[0], block=2)
    ksp = solver_for(mat)
    assert (
        solve(ksp, mat, system, is_transposed=True)
        <= solve(ksp, mat, system._replace(rhs=GRID.y.repeat(2))) + 8
    )


def test_the_symmetric_stand_in_is_the_mean_away_from_skew_rows():
    dense, is_skew = np.random.default_rng(0).standard_normal((12, 12)), np.isin(np.arange(12), [1, 10])
    smaller = np.where(abs(dense) < abs(dense.T), dense, dense.T) * (dense * dense.T > 0)
    mat = sparse_mat(sp.csr_matrix(dense))
    with ExitStack() as cleanup:
        found = symmetric_part(mat, is_skew[slice(*mat.getOwnershipRange())], Collectives(WORLD), cleanup)
        assert np.array_equal(
            dense_of(found), np.where(is_skew | is_skew[:, None], smaller, (dense + dense.T) / 2)
        )
