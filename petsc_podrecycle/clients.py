"""Helpers for libraries that make their own KSP, such as DOLFINx and Firedrake."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from .settings import GAMG, MULTIGRID_OPTIONS, MULTIGRID_PREFIX, OPTIONS, PREFIX, MultigridSettings, Settings

__all__ = ["GAMG", "RECYCLED_GAMG", "SOLVER", "options", "release_space"]

SOLVER = {"ksp_type": "python", "ksp_python_type": "petsc_podrecycle.PODRecycle"}
RECYCLED_GAMG = {"pc_type": "python", "pc_python_type": "petsc_podrecycle.RecycledGAMG"}


def options(
    *, multigrid: str | None = None, fallback: bool | str = False, **overrides: Any
) -> dict[str, Any]:
    """PETSc options that choose this solver with GAMG.

    Parameters
    ----------
    multigrid : {"recycled", "gamg"}, optional
        "recycled" chooses `RecycledGAMG`, which is several times faster on a sequence. By default, GAMG.
    fallback : bool, optional
        Also solve the systems that CG cannot take: indefinite and unsymmetric ones.
    **overrides
        The solver's own options (`space="beam"`), those of RecycledGAMG (`factor="never"`), and any PETSc
        option (`ksp_rtol=1e-8`, or nested as in Firedrake: `ksp={"rtol": 1e-8}`). Another
        `pc_type` replaces GAMG and its options.

    Returns
    -------
    dict
        For DOLFINx's `petsc_options` or Firedrake's `solver_parameters`. The names have no dash.

    Raises
    ------
    TypeError
        For an unknown word without an underscore.
    ValueError
        For a value that the solver does not allow.

    Examples
    --------
    >>> chosen = options(space="beam", ksp_rtol=1e-8)
    >>> chosen["ksp_python_type"], chosen["pc_type"], chosen["ksp_podrecycle_space"], chosen["ksp_rtol"]
    ('petsc_podrecycle.PODRecycle', 'gamg', 'beam', 1e-08)
    """
    # Every PETSc option has an underscore, so a bare unknown word is a slip and gets an error.
    overrides = dict(_flattened(overrides))
    own = {name: value for name, value in overrides.items() if name in OPTIONS or "_" not in name}
    of_pc = {
        name: overrides.pop(name) for name in MULTIGRID_OPTIONS if name in overrides and name not in OPTIONS
    }
    own = {name: value for name, value in own.items() if name not in of_pc}
    MultigridSettings().updated(of_pc)
    if (
        of_pc
        and multigrid != "recycled"
        and overrides.get("pc_python_type") != RECYCLED_GAMG["pc_python_type"]
    ):
        warnings.warn(f'{", ".join(of_pc)} has no effect without multigrid="recycled"', stacklevel=2)
    if fallback:
        own["fallback"] = fallback if isinstance(fallback, str) else "auto"
    Settings.from_options(own)
    if hasattr(own.get("output_matrix"), "matMult"):
        raise ValueError("an option cannot hold a Mat: give output_matrix a file, or use PODRecycle(...)")
    if multigrid not in (None, "gamg", "recycled"):
        raise ValueError(f'multigrid must be "recycled" or "gamg", not {multigrid!r}')
    preconditioner: dict[str, Any] = RECYCLED_GAMG if multigrid == "recycled" else GAMG
    if overrides.get("pc_type", preconditioner["pc_type"]) != preconditioner["pc_type"]:
        if multigrid is not None:
            raise ValueError(
                f"multigrid={multigrid!r} and pc_type={overrides['pc_type']!r} choose different PCs"
            )
        preconditioner = {}
    return {
        **SOLVER,
        **preconditioner,
        **{
            PREFIX + name: os.fspath(v) if isinstance(v, os.PathLike) else v
            for name, v in own.items()
            if v is not None
        },
        **{MULTIGRID_PREFIX + name: value for name, value in of_pc.items() if value is not None},
        **{name: value for name, value in overrides.items() if name not in own},
    }


def _flattened(given: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Firedrake joins the keys of nested dictionaries with underscores, and DOLFINx takes only flat ones."""
    for name, value in given.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}".removesuffix("_") + "_")
        else:
            yield f"{prefix}{name}", value


def release_space(name: str | None = None, comm: Any = None) -> None:
    """Free a shared space. Collective.

    A named space outlives its solvers, until this call or the end of the program.

    Parameters
    ----------
    name : str, optional
        As given to the option `space`. By default, all. An unknown name frees nothing.
    comm : PETSc.Comm or mpi4py.MPI.Comm, optional
        The communicator of the solvers that used it. By default, every one.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_podrecycle import PODRecycle
    >>> A = PETSc.Mat().createDense(8)
    >>> _ = A.setUp(), A.assemble(), A.shift(2)
    >>> x, b = A.createVecs()
    >>> b.set(1)
    >>> def iterations_of_a_new_solver():
    ...     ksp = PETSc.KSP().createPython(PODRecycle(space="beam"))
    ...     ksp.getPC().setType("none")
    ...     ksp.setOperators(A)
    ...     ksp.solve(b, x)
    ...     return ksp.getIterationNumber()
    >>> iterations_of_a_new_solver(), iterations_of_a_new_solver()
    (1, 0)
    >>> release_space("beam")
    >>> iterations_of_a_new_solver()
    1
    >>> release_space()
    """
    from .space.sharing import release

    release(name, comm)
