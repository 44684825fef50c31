"""RecycledGAMG as a user meets it."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import MULTIGRID, XX, YY, Grid, clamped, configured, newton, run_sequence, sparse_mat
from petsc4py import PETSc
from problems import (
    IS_COMPLEX,
    WORLD,
    CountingJacobi,
    Solver,
    gathered,
    printed,
    raises,
    residual,
    sequence,
    to_mat,
    to_vec,
)

import petsc_podrecycle
from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.clients import GAMG, SOLVER
from petsc_podrecycle.direct.packages import is_offered
from petsc_podrecycle.matrix import kernels
from petsc_podrecycle.preconditioner.recycled import multigrid_of

pytestmark = [pytest.mark.ranks, pytest.mark.builds]
real = pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")
either_solver = pytest.mark.parametrize("preset", ["cg", "auto"])
GRID = Grid(40, 12)
FIXED, MODES = np.repeat(GRID.left, 2), GRID.rigid_body_modes()
CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}


def beam(time=0.0, contrast=1.0):
    stiffness = GRID.elasticity(1 + contrast * GRID.spot(time, on_cells=True))
    return clamped(stiffness, FIXED), np.tile([0.1 * time, -1], GRID.size) * ~FIXED


def as_mat(matrix, into=None):
    return sparse_mat(matrix, into, block=2, modes=MODES)


def state(solver):
    return multigrid_of(solver.ksp.getPC())


def builds(solver):
    policy = state(solver).selector.methods["multigrid"]
    return policy.coarse_builds, policy.interpolation_builds


def solves(solver, system):
    return solver.converges(*system, as_mat(system[0]))


@real
@pytest.mark.parametrize("kind", ["aij", "baij"])
@pytest.mark.parametrize(("block", "count"), [(1, 0), (1, 2), (2, 3), (2, 5), (3, 0), (3, 4), (4, 0), (6, 0)])
def test_block_sizes_and_near_null_spaces(block, count, kind, capfd):
    grid, random = Grid(17, 17), np.random.default_rng(0)
    coupling = np.eye(block) + 0.1
    dense = sp.kron(grid.diffusion() + 1e-3 * grid.mass(), coupling, "csr")
    smooth = [np.kron(shape, unit) for shape in (1 + 0 * grid.x, grid.x, grid.y) for unit in np.eye(block)]
    modes = np.array(smooth[:count]).T if count else None
    matrix = sparse_mat(dense, block=block, modes=modes)
    if kind == "baij":
        near, matrix = matrix.getNearNullSpace(), matrix.convert("baij", PETSc.Mat())
        matrix.setNearNullSpace(near)
    solver = Solver(pc=RecycledGAMG(factor="never"), rtol=1e-7)
    assert solver.converges(dense, random.standard_normal(dense.shape[0]), matrix) < 40
    solver.ksp.view()
    assert "tuned cycle" in printed(capfd)


@real
@pytest.mark.parametrize("limit", [2000, 10])
def test_the_cycle_is_symmetric_positive_definite_however_stale(limit):
    grid, random = Grid(14, 14), np.random.default_rng(0)
    old, new = (clamped(grid.diffusion(10 ** random.uniform(-k, k, 196)), grid.left) for k in (0, 3))
    options = {**MULTIGRID, "pc_gamg_coarse_eq_limit": limit, "pc_gamg_aggressive_coarsening": 0}
    pc, matrix = configured(PETSc.PC().create(), options), sparse_mat(old)
    pc.setOperators(matrix)
    pc.setUp()
    multigrid = multigrid_of(pc).selector.methods["multigrid"]
    multigrid._update_levels = lambda *_: False  # only the smoother follows
    sparse_mat(new, matrix)
    pc.setUp()
    pc.setReusePreconditioner(True)
    result, columns = matrix.createVecRight(), []
    for unit in np.eye(grid.size):
        pc.apply(to_vec(matrix, unit), result)
        columns.append(gathered(result.array_r))
    assert (len(multigrid.cycle.interpolations) > 1) == (limit == 10) and multigrid.coarse_builds == 1
    np.testing.assert_allclose(columns, np.transpose(columns), atol=1e-9 * np.max(columns))
    assert np.linalg.eigvalsh(columns).min() > 0


@real
@pytest.mark.parametrize("limit", [{}, {"pc_gamg_coarse_eq_limit": 20}])
def test_it_needs_about_the_iterations_of_gamg_and_fewer_with_recycling(limit):
    systems = [beam(0.05 * step) for step in range(8)]
    gamg, plain, recycled = (
        run_sequence(systems, {**options, **limit, "ksp_rtol": 1e-8}, block=2, modes=MODES)
        for options in ({**CG, **GAMG}, {**CG, **MULTIGRID}, {**SOLVER, **MULTIGRID})
    )
    assert max(plain.residuals + recycled.residuals) <= 1e-8 and max(recycled.errors) < 1e-8
    assert sum(plain.iterations) < 1.3 * sum(gamg.iterations)
    assert sum(recycled.iterations) < 0.6 * sum(plain.iterations)


@real
@either_solver
def test_the_coarse_problem_is_rebuilt_only_when_that_pays(preset):
    solver = Solver(preset, pc=RecycledGAMG(factor="never"))
    counts = [solves(solver, beam(1e-3 * step)) for step in range(6)]
    assert builds(solver) == (1, 1)
    assert solves(solver, beam(1.0, contrast=1e3)) < 2.5 * counts[0]
    assert builds(solver) == (2, 1)


@real
def test_an_interpolation_that_has_gone_bad_is_rebuilt():
    grid, solver = Grid(40, 40), Solver("cg", pc=RecycledGAMG(factor="never"))
    weights = 10.0 ** (4 * np.random.default_rng(0).random(len(grid.cells)))
    systems = [
        clamped(grid.diffusion(w), grid.left)
        for w in [1.0, *(weights * (1 + step / 100) for step in range(14))]
    ]
    counts = [solver.converges(dense, 1.0 * ~grid.left, sparse_mat(dense)) for dense in systems]
    assert builds(solver)[1] == 2 and counts[-1] < 0.7 * counts[1]


@real
def test_the_user_can_force_a_rebuild_or_set_a_limit():
    solver, system = Solver("cg", pc=(context := RecycledGAMG(factor="never"))), beam()
    count = solver.converges(*system, matrix := as_mat(system[0]))
    context.rebuild()
    solver.converges(*system, matrix)
    assert builds(solver) == (2, 2)
    for limit, expected in ((count + 5, 2), (3, 3)):
        PETSc.Options()["pc_recycledgamg_rebuild_above"] = limit
        solver.ksp.setFromOptions()
        for _ in range(2):
            solver.converges(*system, matrix)
        assert builds(solver)[1] == expected


@real
@either_solver
def test_new_patterns_and_sizes(preset):
    solver, (matrix, rhs) = Solver(preset, pc=RecycledGAMG(factor="never")), beam()
    first = solves(solver, (matrix, rhs))
    link = sp.csr_matrix(([1.0, -1.0], ([0, 0], [101, len(rhs) - 1])))
    assert solves(solver, (matrix + 1e-3 * link.T @ link, rhs)) <= first + 4
    assert builds(solver) == (2, 1)
    solver.ksp.reset()
    solver.counts(sequence(2))


@real
@either_solver
@pytest.mark.parametrize("fault", ["nan", "singular block"])
def test_a_broken_matrix_fails_the_pc_on_all_ranks_and_the_next_one_works(preset, fault):
    solver, (matrix, rhs) = Solver(preset, pc=RecycledGAMG(factor="never")), beam()
    solves(solver, (matrix, rhs))
    entries = matrix.tocoo(copy=True)
    in_last_block = np.minimum(entries.row, entries.col) >= len(rhs) - 2
    entries.data[in_last_block] = np.nan if fault == "nan" else 1.0
    solver.solve(as_mat(entries.tocsr()), rhs[::-1])
    assert WORLD.allgather(solver.reason) == [-11] * WORLD.size
    solves(solver, beam(0.5))


@pytest.mark.parametrize("cause", ["not positive", "type", "kernels"])
def test_what_the_kernels_cannot_take_falls_back_to_gamg(cause, capfd, monkeypatch, tmp_path):
    grid = Grid(23, 23)
    dense = clamped(grid.diffusion(), grid.left) * (-1 if cause == "not positive" else 1)
    matrix = sparse_mat(dense)
    if cause == "type":
        matrix = matrix.convert("aijperm", PETSc.Mat())
    if cause == "kernels":
        monkeypatch.setattr(kernels, "LIBRARY", tmp_path / "absent.so")
    solver = Solver("cg", pc=RecycledGAMG(factor="never"), rtol=1e-6)
    for _ in range(2):
        matrix.scale(1.0)
        assert solver.converges(dense, np.ones(dense.shape[0]), matrix) < 40
    said = capfd.readouterr().err
    solver.ksp.view()
    line = printed(capfd).split("GAMG's own cycle, since")[1].splitlines()[0]
    assert ("complex" if IS_COMPLEX else cause) in line and said.count("own cycle runs") == (WORLD.rank == 0)


@real
@pytest.mark.parametrize("attached", [False, True])
def test_a_singular_matrix(attached):
    grid, solver = Grid(30, 30), Solver(pc=RecycledGAMG(factor="never"))
    for time in range(3):
        dense, rhs = (
            grid.diffusion(1 + grid.spot(time, on_cells=True)),
            grid.spot(time) - grid.spot(time).mean(),
        )
        matrix = sparse_mat(dense)
        if attached:
            matrix.setNullSpace(PETSc.NullSpace().create(constant=True))
        assert solver.converges(dense, rhs, matrix) < 30


@real
def test_tiny_matrices_and_ranks_without_rows():
    Solver(pc=RecycledGAMG(factor="never")).converges(np.diag([1.0, 2, 3]), np.ones(3))
    solver = Solver(pc=RecycledGAMG(factor="never"))
    for dense, rhs in sequence(2):
        solver.converges(dense, rhs, to_mat(dense, counts=[0] * (WORLD.size - 1) + [144]))


@real
@pytest.mark.parametrize("elastic", [False, True])
def test_small_stiff_inclusions_are_not_left_out_of_the_coarse_problem(elastic):
    grid, width = Grid(300, 8), 1 + elastic
    weights = np.where(np.random.default_rng(0).random(len(grid.cells)) < 0.2, 100, 1)
    fixed = np.repeat(grid.left, width)
    systems = [(clamped((grid.elasticity if elastic else grid.diffusion)(weights), fixed), 1.0 * ~fixed)]
    layout = {"block": 2, "modes": grid.rigid_body_modes()} if elastic else {}
    theirs, ours = (run_sequence(systems, {"ksp_type": "cg", **pc}, **layout) for pc in (GAMG, MULTIGRID))
    assert ours.reasons[0] > 0 and ours.iterations[0] <= 1.5 * theirs.iterations[0]


@real
@pytest.mark.parametrize("package", ["cholmod", "mumps", "petsc"])
def test_coarse_solvers(package, capfd):
    if not is_offered(package):
        pytest.skip(f"this PETSc has no {package}")
    solver = Solver("cg", pc=RecycledGAMG(factor="never", coarse_solver=package))
    assert solves(solver, beam()) < 40
    solver.ksp.view()
    assert f"Cholesky by {package}" in printed(capfd)


@real
def test_gamg_options_apply_though_a_client_has_removed_them(capfd):
    def coarse_rows(**options):
        ksp = configured(PETSc.KSP().create(), options := {**CG, **MULTIGRID, **options})
        database = PETSc.Options(ksp.getOptionsPrefix())
        assert database["pc_type"] == "python"
        for name in options:
            database.delValue(name)
        ksp.setOperators(as_mat(beam()[0]))
        ksp.setUp()
        assert not PETSc.Options().getAll()
        return multigrid_of(ksp.getPC()).selector.methods["multigrid"].cycle.interpolations[0].total

    timid, usual = ({"pc_gamg_aggressive_coarsening": levels} for levels in (0, 1))
    assert coarse_rows(**timid, mg_levels_pc_type="sor") > 1.5 * coarse_rows(**usual)
    assert capfd.readouterr().err.count("-mg_levels_pc_type has no effect") == (WORLD.rank == 0)


@real
def test_the_threshold_keeps_its_meaning_and_another_option_hands_the_coarsening_to_gamg():
    grid = Grid(30, 30)
    entries = clamped(grid.assembled(XX + 0.6 * YY), grid.left)

    def description(**options):
        pc = configured(PETSc.PC().create(), {**MULTIGRID, **options})
        pc.setOperators(sparse_mat(entries))
        pc.setUp()
        return multigrid_of(pc).selector.method.cycle.interpolations[0].total, multigrid_of(pc).view()

    (plain, said), (timid, said_too) = description(), description(pc_gamg_threshold=0.2)
    assert timid > 2 * plain and "coarsening: smoothed aggregation in blocks" in set(said) & set(said_too)
    assert "coarsening: by GAMG, since -pc_gamg_agg_nsmooths is set" in description(pc_gamg_agg_nsmooths=0)[1]


@real
@pytest.mark.skipif(not is_offered("mumps"), reason="needs MUMPS")
@pytest.mark.parametrize("ranks", [2, 3])
def test_the_coarsest_level_may_lie_on_several_ranks(ranks):
    solvers = [Solver("cg", pc=RecycledGAMG(factor="never", coarse_ranks=count)) for count in (1, ranks)]
    alone, together = (solves(solver, beam()) for solver in solvers)
    (interpolation,) = state(solvers[1]).selector.method.cycle.interpolations
    assert abs(alone - together) <= 1 and WORLD.allreduce(len(interpolation.rhs) > 0) == min(
        ranks, WORLD.size
    )


@real
def test_the_hierarchy_survives_new_contexts_and_with_a_name_its_ksp():
    options = petsc_podrecycle.options(
        multigrid="recycled", pc_recycledgamg_factor="never", space="beam", ksp_rtol=1e-8
    )
    for step in range(3):
        solver = Solver()
        configured(solver.ksp, options).setFromOptions()
        solves(solver, beam(1e-3 * step))
        assert builds(solver) == (1, 1)
        if step < 2:
            solver.ksp.destroy()
    petsc_podrecycle.release_space("beam")
    solves(solver, beam(1))
    petsc_podrecycle.release_space("beam")


@real
def test_two_live_solvers_that_share_a_hierarchy_each_get_their_own_matrix():
    systems = beam(), beam(1, 30)
    solvers, matrices = (
        [Solver(pc=RecycledGAMG(factor="never"), space="both") for _ in systems],
        [as_mat(a) for a, _ in systems],
    )
    for rhs in (systems[0][1], systems[1][1], systems[0][1][::-1]):
        for solver, matrix, (dense, _) in zip(solvers, matrices, systems):
            assert solver.converges(dense, rhs, matrix) < 60
    petsc_podrecycle.release_space("both")


@real
def test_a_reused_pc_is_left_alone_and_the_solver_then_multiplies_with_the_users_matrix():
    solver, (first, rhs) = Solver(pc=RecycledGAMG(factor="never")), beam()
    solver.converges(first, rhs, matrix := as_mat(first))
    solver.ksp.getPC().setReusePreconditioner(True)
    second = beam(1, 3)[0]
    assert residual(second, rhs, solver.solve(as_mat(second, matrix), rhs)) <= 1e-8
    assert state(solver).selector.methods["multigrid"].matrices == 1 and not solver.report.notes


@real
@pytest.mark.parametrize("solver", [CG, SOLVER], ids=["cg", "ours"])
@pytest.mark.parametrize("extra", [{}, {"snes_mf_operator": 1}], ids=["assembled", "matrix-free"])
def test_under_snes(solver, extra):
    assert newton({**solver, **MULTIGRID, **extra}) <= newton({**CG, **GAMG}) + 1


def test_options():
    chosen = petsc_podrecycle.options(multigrid="recycled")
    assert chosen == {**SOLVER, "pc_type": "python", "pc_python_type": "petsc_podrecycle.RecycledGAMG"}
    assert petsc_podrecycle.options() == {**SOLVER, **GAMG}
    for bad in ({"multigrid": "fast"}, {"multigrid": "recycled", "pc_type": "icc"}):
        with raises(ValueError, match="multigrid"):
            petsc_podrecycle.options(**bad)
    with raises(ValueError, match="-pc_recycledgamg_rebuild_above must be an integer"):
        RecycledGAMG(factor="never", rebuild_above=-1)


@real
def test_destroying_the_solver_frees_the_hierarchy():
    solver, (dense, rhs) = Solver(pc=RecycledGAMG(factor="never")), beam()
    solver.converges(dense, rhs, matrix := as_mat(dense))
    multigrid = state(solver).selector.methods["multigrid"]
    coarse = multigrid.cycle.coarsest._rhs if WORLD.rank == 0 else PETSc.Vec()
    solver.ksp.destroy()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
    assert multigrid.matrix is None and not coarse.handle and matrix.getRefCount() == 1


@real
@pytest.mark.parametrize("successor", ["jacobi", "python"])
def test_the_hierarchy_is_freed_when_another_pc_takes_its_place(successor):
    solver = Solver("cg", pc=RecycledGAMG(factor="never"))
    solves(solver, beam())
    multigrid = state(solver).selector.methods["multigrid"]
    solver.ksp.getPC().setType(successor)
    if successor == "python":  # a later context of ours would go on with it
        solver.ksp.getPC().setPythonContext(CountingJacobi())
        solver.ksp.destroy()
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)
    assert multigrid.matrix is None


@real
@either_solver
def test_an_indefinite_matrix_gets_a_reason_and_no_error(preset, capfd):
    solver, (dense, rhs) = Solver(preset, pc=RecycledGAMG(factor="never")), beam()
    solver.solve(as_mat(dense - 0.2 * sp.eye(len(rhs))), rhs)
    assert solver.reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
    assert not printed(capfd)
    assert solves(solver, (dense, rhs)) < 60


@real
@pytest.mark.parametrize("pushed", [["u_v_"], ["u_", "v_"]])
def test_options_are_read_while_a_prefix_is_pushed_as_dolfinx_does(pushed):
    ksp, database = PETSc.KSP().create(), PETSc.Options()
    ksp.setOptionsPrefix("u_v_")
    for prefix in pushed:
        database.prefixPush(prefix)
    for name, value in MULTIGRID.items():
        database[name] = value
    ksp.setFromOptions()
    ksp.setOperators(as_mat(beam()[0]))
    ksp.setUp()
    database["ksp_rtol"] = 0.1
    for _ in pushed:
        database.prefixPop()
    assert multigrid_of(ksp.getPC()).selector.methods["multigrid"].cycle is not None
    assert set(database.getAll()) == {f"u_v_{name}" for name in [*MULTIGRID, "ksp_rtol"]}
