"""One problem, stored in the ways that programs store it."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from elements import Body
from grids import Grid, clamped, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver, gathered, to_vec
from scipy.sparse.linalg import spsolve
from skfem.models.poisson import laplace

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.direct.packages import Form, package_for
from petsc_podrecycle.preconditioner.recycled import multigrid_of

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.builds,
    pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real"),
]
BODY = Body("Q1 hexahedra", 14, 5, 5)
ROWS, ROLLERS = np.arange(len(BODY.load)), (BODY.points < 1e-9).ravel()
BY_COMPONENT = ROWS.reshape(-1, 3).T.ravel()


def stiffness(step, held, keeps_columns, skew):
    """In whole blocks, as an assembly leaves them."""
    entries = (1 + 0.1 * step) * BODY.free_matrix + 1e-4 * step * sp.eye(len(ROWS)) + skew * BODY.skew_matrix
    entries = entries.tobsr((3, 3)).tocoo()
    entries.data[held[entries.row] | (held[entries.col] & (not keeps_columns))] = 0
    entries.data[held[entries.row] & (entries.row == entries.col)] = 1
    return entries.tocsr()


def system(form, step):
    """The entries, the load, and how the Mat is made."""
    held = ROLLERS if "rollers" in form else BODY.fixed
    entries = stiffness(step, held, "kept columns" in form, 0.02 * ("friction" in form))
    rhs = np.where(
        held, 0.3 * ("kept columns" in form), BODY.load * (1 + 0.1 * np.sin(step * BODY.points.ravel() / 9))
    )
    order = BY_COMPONENT if "by component" in form else ROWS
    if "shuffled" in form:
        order = np.random.default_rng(0).permutation(ROWS)
    order = order[~held[order]] if "eliminated" in form else order
    if "empty rows" in form:
        entries.data[held.repeat(np.diff(entries.indptr))] = 0
    if "no diagonal" in form:
        entries.eliminate_zeros()
    block = 3 if np.array_equal(order, ROWS) and "undeclared" not in form else 1
    modes = None if "no modes" in form else BODY.modes[order]
    return entries[order][:, order].sorted_indices(), rhs[order], {"block": block, "modes": modes}


def run(form, factor="never"):
    solver, counts = Solver(pc=RecycledGAMG(factor=factor), rtol=1e-7), []
    for step in range(6):
        entries, rhs, layout = system(form, step)
        matrix = sparse_mat(entries, **layout)
        if "sbaij" in form:
            near = matrix.getNearNullSpace()
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix = matrix.convert("sbaij", PETSc.Mat())
            matrix.setNearNullSpace(near)
        solution = solver.solve(matrix, rhs)
        exact = spsolve((entries + sp.diags(1.0 * (entries.diagonal() == 0))).tocsc(), rhs)
        assert solver.reason > 0 and abs(solution - exact).max() < 1e-6 * abs(exact).max()
        assert np.linalg.norm(rhs - entries @ solution) <= 1e-7 * np.linalg.norm(rhs)
        counts.append(solver.iterations)
    return solver, counts


@functools.cache
def plain_iterations(form):
    return sum(run(form)[1])


FORMS = [
    "undeclared",
    "by component",
    "shuffled",
    "rollers eliminated",
    "rollers eliminated, by component",
    "rollers eliminated, by component, no modes",
    "kept columns",
    "kept columns, by component",
    "sbaij",
    "sbaij, by component",
    "empty rows",
    "empty rows, no diagonal",
    "friction",
    "friction, kept columns",
]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gets_the_nodal_cycle_and_is_recycled(form, capfd):
    solver, counts = run(form)
    plain = plain_iterations(", ".join(word for word in ("rollers", "no modes") if word in form))
    assert multigrid_of(solver.ksp.getPC()).selector.methods["multigrid"].matrix.size == 3
    assert sum(counts) <= (2.2 if form == "shuffled" else 1.4) * plain  # that order is bad for a sweep
    assert solver.report.vectors_used and not WORLD.bcast(capfd.readouterr().err)


@pytest.mark.skipif(not package_for(Form.CHOLESKY, WORLD.size), reason="needs CHOLMOD or MUMPS")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_can_be_factored(form):
    solver, counts = run(form, "always")
    assert multigrid_of(solver.ksp.getPC()).selector.name == "factor"
    assert counts[0] == 1 or "friction" in form


def test_the_transpose_of_a_matrix_that_keeps_its_columns():
    entries, rhs, layout = system("kept columns", 0)
    solver, matrix = Solver(pc=RecycledGAMG(factor="never")), sparse_mat(entries, **layout)
    solver.ksp.setOperators(matrix)
    solver.ksp.solveTranspose(to_vec(matrix, rhs), x := matrix.createVecRight())
    assert np.linalg.norm(entries.T @ gathered(x.array_r) - rhs) <= 1e-8 * np.linalg.norm(rhs)


@pytest.mark.parametrize("pc", ["jacobi", "multigrid"])
def test_a_load_on_an_empty_row_is_refused_with_its_number(pc, capfd):
    entries, rhs, layout = system("empty rows", 0)
    solver = Solver(pc=RecycledGAMG(factor="never") if pc == "multigrid" else pc)
    assert not solver.solve(matrix := sparse_mat(entries, **layout), rhs, guess=1 + 0 * rhs)[BODY.fixed].any()
    rhs[[41, 50]] = 1
    solver.solve(matrix, rhs)
    assert solver.reason < 0 and "row 41 is empty, but has a load" in WORLD.bcast(capfd.readouterr().err)


def test_components_that_are_not_coupled():
    grid = Grid(30, 30)
    entries = sp.kron(clamped(grid.diffusion(), grid.left), sp.diags([1.0, 2, 3]), "csr")
    solver = Solver(pc=RecycledGAMG(factor="never"))
    assert solver.converges(entries, np.cos(np.arange(3 * grid.size)), sparse_mat(entries, block=3)) < 20
    assert multigrid_of(solver.ksp.getPC()).selector.name == "multigrid"


def test_the_three_unknowns_on_an_edge_of_a_quartic_triangle_are_no_node():
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP4())
    entries = clamped(laplace.assemble(basis), basis.doflocs[0] == 0)
    solver = Solver(pc=RecycledGAMG(factor="never"))
    solver.converges(entries, np.ones(basis.N), sparse_mat(entries))
    assert multigrid_of(solver.ksp.getPC()).selector.method.matrix.size == 1


def test_the_block_of_a_discontinuous_element_is_no_node():
    cells = 24  # of quadratic polynomials in x and y, with a penalty on the jumps
    jumps = sp.kron(sp.eye(cells + 1, cells, -1), [[0, 0, 1]]) - sp.kron(
        sp.eye(cells + 1, cells), [[1, 0, 0]]
    )
    line = sp.kron(sp.eye(cells), np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3) + 9 * jumps.T @ jumps
    mass = sp.kron(sp.eye(cells), np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30)
    order = np.arange(9 * cells**2).reshape(cells, 3, cells, 3).swapaxes(1, 2).ravel()
    entries = (sp.kron(line, mass) + sp.kron(mass, line)).tocsr()[order][:, order].tobsr((9, 9)).tocsr()
    solver = Solver(pc=RecycledGAMG(factor="never"))
    solver.converges(entries, np.ones(len(order)), sparse_mat(entries))
    levels = multigrid_of(solver.ksp.getPC()).selector.methods["multigrid"]
    assert levels.matrix.size == 1 and levels.cycle.interpolations[0].total < 0.35 * len(order)


@pytest.mark.parametrize(("form", "cause"), [("kept columns", "Dirichlet rows"), ("friction", "friction")])
def test_another_pc_names_the_true_cause_of_an_asymmetry(form, cause, capfd):
    solver = Solver()
    solver.ksp.setTolerances(rtol=1e-3)
    for step in range(3):
        entries, rhs, layout = system(form, step)
        rhs[BODY.fixed] = 1e-4 * ("kept" in form)
        solver.solve(sparse_mat(entries, **layout), rhs)
    said = WORLD.bcast(capfd.readouterr().err)
    assert cause in said and ("Dirichlet" in said) == ("kept" in form)
