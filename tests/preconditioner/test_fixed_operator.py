"""RecycledGAMG follows the matrix itself, not PETSc's counters, and changes only at a set-up."""

import numpy as np
import pytest
import scipy.sparse as sp
from changing import OF_PATTERN, OF_VALUES, Changing, membrane
from grids import MULTIGRID, Grid, clamped, configured, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, gathered, raises, residual, to_vec

from petsc_podrecycle import release_space
from petsc_podrecycle.clients import SOLVER
from petsc_podrecycle.preconditioner.recycled import multigrid_of

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.builds,
    pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real"),
]
CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
BOTH, UNDER_CG = {**SOLVER, **MULTIGRID}, {**CG, **MULTIGRID}
every_norm = pytest.mark.parametrize("norm", ["unpreconditioned", "preconditioned", "natural"])


def new_ksp(options, **more):
    return configured(PETSc.KSP().create(), {"ksp_rtol": 1e-9, "ksp_max_it": 400, **options, **more})


def under(prefix, options):
    return {prefix + name: value for name, value in options.items()}


def solved(ksp, entries, mat=None, wave=1.0):
    """The iterations, once the answer is checked."""
    mat = sparse_mat(entries) if mat is None else mat
    rhs, x = 1 + np.cos(0.03 * wave * np.arange(entries.shape[0])), mat.createVecRight()
    ksp.setOperators(mat)
    ksp.solve(to_vec(mat, rhs), x)
    assert ksp.getConvergedReason() > 0 and residual(entries, rhs, gathered(x.array_r)) < 1e-6
    return ksp.getIterationNumber()


@every_norm
@pytest.mark.parametrize("way", OF_VALUES + OF_PATTERN)
def test_every_change_of_the_matrix_is_noticed(way, norm):
    ksp, matrix = new_ksp(BOTH, ksp_norm_type=norm), Changing(membrane(16))
    for step in range(3):
        solved(ksp, matrix.entries, matrix.mat, step)
        getattr(matrix, way)(step)


def test_a_set_up_leaves_the_stored_values_of_a_blocked_matrix_alone():
    ksp, matrix = new_ksp(BOTH), Changing(membrane(16, 2), 2, "baij")
    matrix.store_values()
    matrix.scale(1)
    solved(ksp, matrix.entries, matrix.mat)
    matrix.retrieve_values()
    solved(ksp, matrix.entries, matrix.mat)


@every_norm
def test_retrieved_values_are_noticed(norm):
    ksp, matrix = new_ksp(BOTH, ksp_norm_type=norm), Changing(membrane(16))
    matrix.store_values()
    matrix.set_values(0)
    solved(ksp, matrix.entries, matrix.mat)
    matrix.retrieve_values()
    solved(ksp, matrix.entries, matrix.mat)


@every_norm
def test_a_matrix_changed_in_mid_solve_is_the_one_that_is_solved(norm):
    ksp, matrix = new_ksp(BOTH, ksp_norm_type=norm), Changing(membrane(16))
    solved(ksp, matrix.entries, matrix.mat)
    ksp.setMonitor(lambda _, step, norm: matrix.write_to_array(0) if step == 2 else None)
    solved(ksp, 1.5 * matrix.entries, matrix.mat, wave=7)


def test_the_pc_stays_fixed_within_an_outer_solve():
    inner = {"ksp_type": "chebyshev", "ksp_max_it": 3, "ksp_norm_type": "none", **MULTIGRID}
    splits = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive", **under("fieldsplit_", inner)}
    ksp, matrix = new_ksp(splits, ksp_type="gmres", ksp_pc_side="right"), Changing(membrane(30, 2), 2)
    for step in range(6):
        matrix.refill(membrane(30, 2, step))
        solved(ksp, matrix.entries, matrix.mat, step)


@pytest.mark.parametrize("inner_side", [12, 40])
def test_a_solver_within_another_of_its_name_builds_its_own_hierarchy(inner_side):
    outer, inner = (new_ksp(BOTH, ksp_podrecycle_space="one") for _ in range(2))
    other = 5 * membrane(inner_side, time=2)
    solved(inner, other)
    outer.setMonitor(lambda _, step, norm: solved(inner, other, wave=2) and None if step == 2 else None)
    solved(outer, membrane(12))
    assert multigrid_of(outer.getPC()).selector is not multigrid_of(inner.getPC()).selector
    release_space()


@pytest.mark.parametrize("options", [{**BOTH, "ksp_norm_type": "preconditioned"}, UNDER_CG])
def test_a_set_up_that_fails_on_the_last_rank_fails_on_all_and_is_made_again(options):
    ksp, entries = new_ksp(options), membrane(12, 3)
    solved(ksp, entries)
    mat = sparse_mat(entries)
    mode = PETSc.Vec().createMPI((mat.getLocalSize()[0] - 3 * (WORLD.rank == WORLD.size - 1), None))
    mode.set(1)
    mode.normalize()
    mat.setNearNullSpace(PETSc.NullSpace().create(vectors=[mode]))
    with raises(ValueError, "a vector of the near null space has"):
        solved(ksp, entries, mat)
    assert multigrid_of(ksp.getPC()).view() == ["not set up"]
    mat.setNearNullSpace(PETSc.NullSpace())
    solved(ksp, entries, mat)


@pytest.mark.parametrize("shift", [0.3, 0.5, 1.0])
def test_an_indefinite_matrix_with_a_positive_diagonal_is_not_called_converged(shift):
    ksp, entries = new_ksp(BOTH, pc_gamg_coarse_eq_limit=50), membrane(30) - shift * sp.eye(900)
    try:
        solved(ksp, entries)
    except AssertionError:
        assert ksp.getConvergedReason() < 0


def test_blocks_without_rows():
    ksp = new_ksp({**CG, **under("sub_", MULTIGRID)}, pc_type="bjacobi")
    matrix = Changing(membrane(16), is_lopsided=True)
    for step in range(3):
        matrix.set_values(step)
        solved(ksp, matrix.entries, matrix.mat)


@pytest.mark.parametrize("factor", [1e45, 1e-45])
def test_entries_beyond_single_precision(factor):
    part = membrane(14)
    for entries in (sp.block_diag([part, part, factor * part], "csr"), factor * part):
        solved(new_ksp(UNDER_CG), entries)


def test_an_asymmetry_between_ranks_is_seen():
    entries, ksp = membrane(12).tolil(), new_ksp(MULTIGRID, ksp_type="gmres", ksp_pc_side="right")
    entries[0, 143] = -0.5
    solved(ksp, entries.tocsr())
    assert multigrid_of(ksp.getPC()).selector.inspection.asymmetry > 1e-7


BEAM = Grid(100, 6)
STIFFNESS = clamped(BEAM.elasticity(), np.repeat(BEAM.left, 2)) + 1e-5 * sp.eye(2 * BEAM.size)


def test_coordinates_give_the_rigid_body_modes():
    mat, ksp = sparse_mat(STIFFNESS, block=2), new_ksp(UNDER_CG, ksp_rtol=1e-7)
    ksp.setOperators(mat)
    first, last = mat.getOwnershipRange()
    ksp.getPC().setCoordinates(np.column_stack([BEAM.x, BEAM.y])[first // 2 : last // 2])
    with_modes = sparse_mat(STIFFNESS, block=2, modes=BEAM.rigid_body_modes())
    assert solved(ksp, STIFFNESS, mat) <= solved(new_ksp(UNDER_CG, ksp_rtol=1e-7), STIFFNESS, with_modes) + 1
    assert not mat.getNearNullSpace().handle


def test_modes_that_come_with_a_later_matrix_are_used(monkeypatch):
    monkeypatch.setattr("petsc_podrecycle.amg.geometry.LEAST_QUOTIENT", 2)  # recovered modes would do as well
    ksp, layouts = new_ksp(UNDER_CG, ksp_rtol=1e-7), ({}, {"modes": BEAM.rigid_body_modes()})
    before, after = (solved(ksp, STIFFNESS, sparse_mat(STIFFNESS, block=2, **each)) for each in layouts)
    assert after < 0.7 * before


def test_a_diagonal_first_matrix_does_not_leave_one_level_for_good():
    ksp, entries = new_ksp(UNDER_CG), membrane(50)
    solved(ksp, sp.eye(2500, format="csr"))
    assert solved(ksp, entries) == solved(new_ksp(UNDER_CG), entries)


def test_a_gamg_option_for_all_splits_reaches_each():
    entries, splits = membrane(24, 2), {**CG, "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    splits |= {"fieldsplit_1_pc_type": "jacobi", **under("fieldsplit_0_", MULTIGRID)}
    levels = []
    for name in ("unused", "fieldsplit_pc_gamg_threshold", "fieldsplit_0_pc_gamg_threshold"):
        solved(ksp := new_ksp(splits, **{name: 0.24}), entries, sparse_mat(entries, block=2))
        levels.append(multigrid_of(ksp.getPC().getFieldSplitSubKSP()[0].getPC()).view()[1])
    assert levels[0] != levels[1] == levels[2]


def test_baij_of_block_size_one_runs_as_aij_does():
    entries = membrane(12, 3)
    counts = [solved(new_ksp(UNDER_CG), entries, Changing(entries, 1, kind).mat) for kind in ("aij", "baij")]
    assert counts[0] == counts[1]
