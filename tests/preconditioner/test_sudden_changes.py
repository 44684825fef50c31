"""An old preconditioner may cost iterations, but never accuracy, under any solver and in any norm."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import MASS, MULTIGRID, Grid, clamped, exact_solution, run_sequence
from problems import IS_COMPLEX, WORLD

from petsc_podrecycle.clients import GAMG, RECYCLED_GAMG, SOLVER
from petsc_podrecycle.direct.packages import Form, package_for

pytestmark = pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")
GRID = Grid(300, 10)
STIFFNESS, LEFT, RIGHT = GRID.elasticity(), np.repeat(GRID.left, 2), np.repeat(GRID.right, 2)
BEAM, DIAGONAL = clamped(STIFFNESS, LEFT), sp.diags(STIFFNESS.diagonal())
ALONG, CELLS = np.repeat(GRID.x / GRID.x.max(), 2), GRID.x[GRID.cells].mean(axis=1) / GRID.x.max()
WEIGHT = np.tile([0, 1], GRID.size) * ~LEFT
IN_NORM_OF_CG = {**SOLVER, "ksp_norm_type": "preconditioned"}
FACTOR = {**RECYCLED_GAMG, "pc_recycledgamg_factor": "always"}
SOLVERS = {
    "ours": SOLVER,
    "ours in CG's norm": IN_NORM_OF_CG,
    "CG": {"ksp_type": "cg"},
    "GMRES": {"ksp_type": "gmres", "ksp_gmres_restart": 200},
}
PAIRS = {  # of a stiffer and a softer matrix
    "a mass": (BEAM + 1e-3 * DIAGONAL, BEAM),
    "a mass at the tip": (BEAM + 1e-3 * DIAGONAL @ sp.diags(1.0 * (ALONG > 0.95)), BEAM),
    "a second clamp": (clamped(STIFFNESS, LEFT | RIGHT), BEAM),
    "a weak spring": (BEAM + 0.01 * DIAGONAL @ sp.diags(1.0 * RIGHT), BEAM),
    "a penalty": (BEAM + 1e12 * sp.diags(1.0 * RIGHT), BEAM),
    "a hinge": (BEAM, clamped(GRID.elasticity(np.where(abs(CELLS - 0.5) < 0.003, 1e-4, 1)), LEFT)),
}


def errors(matrices, options, load=WEIGHT):
    systems = [(each.tocsr(), load * (1 + 0.03 * step * ALONG)) for step, each in enumerate(matrices)]
    run = run_sequence(systems, {"ksp_max_it": 1000, **options}, block=2, modes=GRID.rigid_body_modes())
    assert min(run.reasons) > 0
    return run.errors


def assert_as_good_as_a_new_one(before, after, options):
    """The load is a prescribed motion of the clamp, beside a weight that only the slow modes feel."""
    for load in (WEIGHT, 1e-6 * WEIGHT + BEAM @ (ALONG == ALONG[ALONG > 0].min())):
        (fresh,), (first, _, last) = (
            errors([after], options, load),
            errors([before, before, after], options, load),
        )
        assert last < max(10 * fresh, 10 * first, 1e-4)


@pytest.mark.parametrize("way", [1, -1], ids=["softens", "stiffens"])
@pytest.mark.parametrize("change", PAIRS)
@pytest.mark.parametrize(
    "solver", ["ours", "ours in CG's norm", pytest.param("CG", marks=pytest.mark.ranks), "GMRES"]
)
@pytest.mark.parametrize("method", [MULTIGRID, FACTOR], ids=["multigrid", "factor"])
def test_what_is_kept_hides_no_error(method, solver, change, way):
    if method is FACTOR and not package_for(Form.CHOLESKY, WORLD.size):
        pytest.skip("needs a factor")
    assert_as_good_as_a_new_one(*PAIRS[change][::way], {**SOLVERS[solver], **method})


@pytest.mark.parametrize("way", [1, -1], ids=["softens", "stiffens"])
@pytest.mark.parametrize("change", ["a mass", "a weak spring"])
@pytest.mark.ranks
def test_a_preconditioner_of_the_users_that_is_kept_hides_no_error(change, way):
    options = {**IN_NORM_OF_CG, **GAMG, "pc_gamg_reuse_interpolation": 0, "ksp_podrecycle_pc_refresh": "auto"}
    assert_as_good_as_a_new_one(*PAIRS[change][::way], options)


@pytest.mark.ranks
def test_a_drift_keeps_the_coarse_problem():
    matrices = [clamped(GRID.elasticity(1 + 0.02 * step * CELLS), LEFT) for step in range(4)]
    run = run_sequence([(each, WEIGHT) for each in matrices], {**SOLVER, **MULTIGRID}, block=2)
    assert all("interpolation" not in report.rebuilt for report in run.reports[1:])
    assert any(report.rebuilt == ("smoother",) for report in run.reports)


@pytest.mark.parametrize("centre", [(0.7, 0.8), (0.1, 0.5), (0.95, 0.1)])
@pytest.mark.ranks
def test_an_island_without_a_mass_is_not_left_to_the_smoother(centre):
    grid = Grid(70, 70)
    distance = np.hypot(*(each[grid.cells].mean(axis=1) - at for each, at in zip((grid.x, grid.y), centre)))
    skin = np.where(distance < 0.04, 1e-5, 1)
    mass = grid.assembled(np.kron(MASS, MASS), skin)
    matrix, load = grid.diffusion(np.where(distance < 0.02, 1e3, skin)) + 4 * mass, mass @ (1 + grid.x)
    run = run_sequence([(matrix, load)], {**SOLVER, **RECYCLED_GAMG})
    assert run.reasons[0] > 0 and run.errors[0] < 1e-4 and run.reports[0].method != "smoother"


@pytest.mark.parametrize("couplings", [(0.2, 0), (0, 0.2)], ids=["uncouple", "couple"])
@pytest.mark.ranks
def test_the_components_of_a_node_may_change_their_coupling(couplings):
    """The finest level then has another block size."""
    grid = Grid(30, 30)
    scalar, load = clamped(grid.diffusion(), grid.left), np.repeat(grid.spot(0) + 0.1, 3)
    systems = [(sp.kron(scalar, sp.csr_matrix(np.eye(3) + each), "csr"), load) for each in couplings]
    run = run_sequence(systems, {**SOLVER, **MULTIGRID}, block=3)
    assert min(run.reasons) > 0 and max(run.errors) < 1e-4 and max(run.iterations) < 30


@pytest.mark.parametrize("norm", [SOLVER, IN_NORM_OF_CG], ids=["true", "preconditioned"])
@pytest.mark.parametrize("method", [MULTIGRID, RECYCLED_GAMG], ids=["multigrid", "default"])
@pytest.mark.parametrize("unit", [1e13, 1e15, 1e18])
def test_unloaded_rows_may_have_large_units(unit, method, norm):
    """Rounding alone leaves a residual above ‖b‖ there."""
    grid = Grid(30, 30)
    plain, units = clamped(grid.diffusion(), grid.left), np.where(grid.x < 0.5, 1, unit)
    load = 1.0 * (units == 1)
    exact = exact_solution(plain, load)
    system = sp.diags(units) @ plain @ sp.diags(units), load, None, lambda x: abs(units * x - exact).max()
    run = run_sequence([system], {**norm, **method})
    assert run.reasons[0] > 0 and run.errors[0] < 1e-3 * exact.max()
