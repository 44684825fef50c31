"""The memory budgets: the least that an error names is enough, and the measured peak keeps to it."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from elements import Body
from grids import Grid, clamped, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver, raises, to_vec

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.sequences.memory_meter import MemoryMeter
from petsc_podrecycle.space.block import Block

real = pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")


def system(kind):
    if kind in ("scalar", "plane", "by component"):
        grid = Grid(400, 150 if kind != "scalar" else 300)
        if kind == "scalar":
            return clamped(grid.diffusion(), grid.left), {}
        entries, modes = clamped(grid.elasticity(), np.repeat(grid.left, 2)), grid.rigid_body_modes()
        order = np.arange(len(modes)).reshape(-1, 2).T.ravel()
        return (
            (entries, {"block": 2, "modes": modes})
            if kind == "plane"
            else (entries[order][:, order], {"modes": modes[order]})
        )
    body = Body(kind, *((40, 16, 16) if "1" in kind else (16, 7, 7)))
    return body.matrix, {"block": 3, "modes": body.modes}


def least_budget(solver, matrix, option):
    with raises(MemoryError, match=f"-{option} 1 is too small: this system needs"):
        try:
            solver.solve(matrix, np.ones(matrix.getSize()[0]))
        except Exception as error:
            message = str(error.__cause__ or error)
            raise
    (least,) = set(WORLD.allgather(int(re.search(r"needs (\d+) MB", message)[1])))
    return least


def peak_of(solver, matrix, solves=4):
    """In MB on the neediest rank, over changing matrices with unrelated loads."""
    meter, random = MemoryMeter(), np.random.default_rng(0)
    solver.ksp.setOperators(matrix)
    for _ in range(solves):
        matrix.scale(2.0)
        rhs = to_vec(matrix, random.standard_normal(matrix.getSize()[0]))
        solution = rhs.copy()
        with meter.watching():
            solver.ksp.solve(rhs, solution)
        assert solver.ksp.getConvergedReason() > 0 and (matrix * solution - rhs).norm() < 1.01e-6 * rhs.norm()
    return max(WORLD.allgather(meter.peak)) / 1e6


@real
@pytest.mark.parametrize("kind", ["scalar", "plane", "by component", "P1 tetrahedra", "P2 tetrahedra"])
def test_the_peak_keeps_to_the_budget(kind):
    entries, layout = system(kind)
    matrix = sparse_mat(entries, **layout)
    least = least_budget(Solver(pc=RecycledGAMG(), memory=1), matrix, "ksp_podrecycle_memory")
    for budget in (least, 2 * least):
        solver = Solver(pc=RecycledGAMG(), memory=budget, rtol=1e-6)
        peak = peak_of(solver, matrix)
        print(kind, budget, peak)
        assert peak < 1.1 * budget
        solver.ksp.destroy()
    assert peak > 0.3 * least


@real
def test_the_pc_has_a_budget_of_its_own_which_also_rules_out_a_factor():
    entries, layout = system("plane")
    matrix = sparse_mat(entries, **layout)
    least = least_budget(Solver("cg", pc=RecycledGAMG(memory=1)), matrix, "pc_recycledgamg_memory")
    solver = Solver("cg", pc=RecycledGAMG(memory=least, factor="always"), rtol=1e-6)
    assert peak_of(solver, matrix, solves=2) < 1.1 * least and solver.ksp.its > 5


def test_with_another_pc_the_budget_sizes_the_space_and_nothing_is_lost_by_an_error():
    rows = 40_000
    matrix = sparse_mat(sp.diags([-1, 2.01, -1], [-1, 0, 1], (rows, rows)))
    solver = Solver(rtol=1e-6)
    peak_of(solver, matrix, solves=1)
    before = solver.report.space_size
    PETSc.Options()["ksp_podrecycle_memory"] = 1
    solver.ksp.setFromOptions()
    least = least_budget(solver, matrix, "ksp_podrecycle_memory")
    PETSc.Options()["ksp_podrecycle_memory"] = least
    solver.ksp.setFromOptions()
    peak_of(solver, matrix, solves=1)
    assert solver.report.space_size == before > 0 and solver.report.iterations == 0
    assert peak_of(solver, matrix) < 1.1 * least and solver.report.peak_vectors < 45


@pytest.mark.parametrize("is_viewed", [False, True])
def test_a_block_grows_as_it_fills_and_keeps_its_columns(is_viewed):
    block = Block(1000)
    block.resize(50, 2)
    block.array[:] = [1, 2]
    view = block.array[:, 0] if is_viewed else np.ones(1)
    block.reserve(7)
    assert block.array.shape == (1000, 7) and (block.array[:, :2] == [1, 2]).all() and (view == 1).all()
    block.reserve(70)
    assert block.array.shape == (1000, 50) and block.array.flags.f_contiguous
