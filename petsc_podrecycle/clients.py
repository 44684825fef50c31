"""Helpers for libraries that make their own KSP, such as DOLFINx and Firedrake."""

from __future__ import annotations

import os
from typing import Any

from .settings import OPTIONS, PREFIX, Settings

SOLVER = {"ksp_type": "python", "ksp_python_type": "petsc_podrecycle.PODRecycle"}
# With GAMG's own estimates, a refilled matrix can leave the smoother indefinite, for plain CG too.
GAMG = {"pc_type": "gamg", "pc_gamg_use_sa_esteig": 0, "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.3"}


def options(**overrides: Any) -> dict[str, Any]:
    """PETSc options that choose this solver with GAMG.

    A keyword is one of the solver's options (`space="beam"`) or any PETSc option (`ksp_rtol=1e-8`).
    """
    # Every PETSc option has an underscore, so a bare unknown word is a slip and gets an error.
    own = {name: value for name, value in overrides.items() if name in OPTIONS or "_" not in name}
    Settings.from_options(own)
    if hasattr(own.get("output_matrix"), "matMult"):
        raise ValueError("an option cannot hold a Mat: give output_matrix a file, or use PODRecycle(...)")
    preconditioner = GAMG if overrides.get("pc_type", "gamg") == "gamg" else {}
    return {
        **SOLVER,
        **preconditioner,
        **{
            PREFIX + name: os.fspath(v) if isinstance(v, os.PathLike) else v
            for name, v in own.items()
            if v is not None
        },
        **{name: value for name, value in overrides.items() if name not in own},
    }


def release_space(name: str | None = None, comm: Any = None) -> None:
    """Free the shared space `name` (default: all) on `comm` (default: every communicator). Collective."""
    from .space.sharing import release

    release(name, comm)
