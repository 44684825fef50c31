"""The last lines of the examples that race a direct solver: do the answers agree, and who was faster?"""

import sys
import time

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

from petsc_podrecycle import options  # noqa: E402

IS_ALONE = PETSc.COMM_WORLD.size == 1
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CHOLESKY = {**LU, "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod" if IS_ALONE else "mumps"}
NEWTON = {"snes_linesearch_type": "basic", "snes_rtol": 1e-8, "snes_error_if_not_converged": None}
LINEAR_SOLVE = PETSc.Log.Event("LinearSolve")
SIZE = PETSc.Options().getReal("size", 1.0)  # scales the cells along each edge


def cells(*counts):
    return [max(2, round(SIZE * count)) for count in counts]


def rigid_body_modes(space):
    dimension, nodes = space.dofmap.index_map_bs, space.dofmap.index_map.size_local
    places = space.tabulate_dof_coordinates()[:nodes, :dimension].copy()
    return PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(places, bsize=dimension))


def newton_problem(residual, u, petsc_options, **forms):
    """Full Newton steps, with the rigid-body modes on the tangent."""
    from dolfinx.fem.petsc import NonlinearProblem

    problem = NonlinearProblem(residual, u, petsc_options={**petsc_options, **NEWTON}, **forms)
    problem.A.setNearNullSpace(rigid_body_modes(u.function_space))
    return problem


def _solver_seconds():
    """So far, with all set-up: in Newton's method apart from assembly, and within LINEAR_SOLVE."""
    newton, residuals, tangents = (
        PETSc.Log.Event(name).getPerfInfo()["time"]
        for name in ("SNESSolve", "SNESFunctionEval", "SNESJacobianEval")
    )
    return newton - residuals - tangents + LINEAR_SOLVE.getPerfInfo()["time"]


def _timed(run, petsc_options):
    """The answer, the seconds in the linear solver, and those in all."""
    before, start = _solver_seconds(), time.perf_counter()
    answer = run(petsc_options)
    return answer, _solver_seconds() - before, time.perf_counter() - start


def race(title, run, direct, **overrides):
    """`run(petsc_options)` returns the solution as a Vec."""
    PETSc.Log.begin()
    PETSc.SNES().create().destroy()  # so that its events exist
    expected, *of_direct = _timed(run, direct)
    solution, *ours = _timed(run, options(multigrid="recycled", fallback=True, **overrides))
    difference = (solution - expected).norm() / expected.norm()
    PETSc.Sys.Print(f"{title}, {expected.getSize():,} unknowns; the answers differ by {difference:.1e}")
    for name, (solving, in_all) in (
        (direct["pc_factor_mat_solver_type"].upper(), of_direct),
        ("PODRecycle", ours),
    ):
        PETSc.Sys.Print(f"  {name}: {solving:.2f} s in the linear solver, {in_all:.2f} s in all")
    if not difference < 1e-5:
        raise SystemExit("the answers disagree")
