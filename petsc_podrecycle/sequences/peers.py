"""The solvers that a race can field, each as well configured as we know how."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from ..clients import RECYCLED_GAMG
from ..direct.packages import CHOLMOD, is_offered
from .contender import CG, Contender, recycling

# Symmetric Gauss-Seidel in place of Chebyshev: the fastest smoother that we found for solids.
TUNED_GAMG = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
POD_GUESS = {"ksp_guess_type": "pod", "ksp_guess_pod_Ainner": 1}
# Low complexity, as hypre's manual advises in three dimensions.
BOOMERAMG = {"coarsen_type": "HMIS", "agg_nl": 1, "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.5}
COARSE_SOLVERS: dict[str | None, dict[str, Any]] = {
    "cholmod": {
        "pc_gamg_coarse_eq_limit": 3000,
        "mg_coarse_sub_pc_type": "cholesky",
        "mg_coarse_sub_pc_factor_mat_solver_type": "cholmod",
    },
    # On the whole level, since it fails on the empty blocks that block Jacobi gives the idle ranks. An
    # aggregate too small for all modes leaves empty rows, and only LU may pass over null pivots (ICNTL 24).
    "mumps": {
        "pc_gamg_coarse_eq_limit": 3000,
        "mg_coarse_pc_type": "lu",
        "mg_coarse_pc_factor_mat_solver_type": "mumps",
        "mg_coarse_mat_mumps_icntl_24": 1,
    },
}


def with_options(contender: Contender, name: str, **options: Any) -> Contender:
    return replace(contender, name=name, options={**contender.options, **options})


def tuned_cg(packages: tuple[str, ...] = ("cholmod", "mumps"), **more: Any) -> Contender:
    """A large coarsest level pays where a sparse Cholesky package solves it. CHOLMOD needs it regular."""
    takes_empty_blocks = PETSc.COMM_WORLD.size == 1 or PETSc.Sys.getVersion() >= (3, 25)
    package = next((p for p in packages if is_offered(p) and (p != "cholmod" or takes_empty_blocks)), None)
    return with_options(CG, "CG, tuned GAMG", **{**TUNED_GAMG, **COARSE_SOLVERS.get(package, {}), **more})


def direct(package: str, is_symmetric: bool = True) -> Contender:
    """Cholesky, MUMPS's LDLᵀ, or LU, with its analysis reused. A sequential package runs on every rank."""
    factor = {"pc_type": "cholesky" if is_symmetric else "lu", "pc_factor_mat_solver_type": package}
    if package == "cholmod":
        factor |= CHOLMOD
    if package == "petsc":
        factor["pc_factor_mat_ordering_type"] = "nd"
    if package != "mumps" and PETSc.COMM_WORLD.size > 1:
        factor = {"pc_type": "redundant", **{f"redundant_{name}": value for name, value in factor.items()}}
    name = ("Cholesky" if is_symmetric else "LU") if package == "petsc" else package.upper()
    return Contender(name, {"ksp_type": "preonly", "ksp_norm_type": "none", **factor})


def kept_factor(solver: Contender, is_definite: bool = True) -> Contender:
    """Of that direct solver."""
    options = {**solver.options, "ksp_type": "cg" if is_definite else "gmres"}
    del options["ksp_norm_type"]
    return Contender(f"kept factor, {solver.name}", options, lags_up_to=25)  # worth about a new factor


def kept_multigrids(gamg: Contender) -> list[Contender]:
    """That GAMG, and BoomerAMG if PETSc has it. Each is kept while that pays, and gets PETSc's POD guess."""
    boomer = {f"pc_hypre_boomeramg_{name}": value for name, value in BOOMERAMG.items()}
    field = [with_options(gamg, "kept GAMG, guess", **POD_GUESS)]
    if PETSc.Sys.hasExternalPackage("hypre"):
        field.append(with_options(CG, "kept BoomerAMG, guess", pc_type="hypre", **boomer, **POD_GUESS))
    return [replace(each, lags_up_to=200) for each in field]


CG_RECYCLED_GAMG = with_options(CG, "CG, RecycledGAMG", **RECYCLED_GAMG)
BOTH = with_options(recycling("auto"), "PODRecycle, RecycledGAMG", **RECYCLED_GAMG)
