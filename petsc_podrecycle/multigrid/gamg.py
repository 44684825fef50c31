"""PETSc's GAMG: the source of the interpolations, and the fallback where the tuned cycle cannot run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.database import Database
from ..backend.owned import owned
from ..settings import GAMG
from .threshold import safe_threshold

USERS_OPTIONS = ("pc_gamg_", "pc_mg_", "mg_", "mat_coarsen_")
# GAMG sets up smoothers and a coarse solver that the tuned cycle has no use for; these cost nothing.
IDLE_CYCLE = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class Gamg:
    """Remembers the user's options, since DOLFINx and Firedrake remove them before the set-up."""

    def __init__(self) -> None:
        self.options: dict[str, str] = {}

    def read_options(self, outer: PETSc.PC) -> None:
        self.options = {**self.options, **Database(outer).peek(*USERS_OPTIONS)}
        with _configured(outer, self.options) as gamg:  # so that PETSc checks them, and counts them as used
            gamg.destroy()

    @property
    def cycle_options(self) -> list[str]:
        """Those of the user's that concern GAMG's own cycle alone."""
        return [
            name
            for name, value in self.options.items()
            if name.startswith(("mg_", "pc_mg_")) and name != "pc_mg_levels" and GAMG.get(name) != value
        ]

    def interpolations(
        self, outer: PETSc.PC, matrix: PETSc.Mat, coarsest_rows: int, threshold: float
    ) -> list[PETSc.Mat]:
        """Finest first, down to about `coarsest_rows` unknowns. The caller destroys them."""
        with as_aij(matrix) as aij:
            if "pc_gamg_threshold" not in self.options:
                threshold = safe_threshold(aij, threshold, partial(self._left_out, outer, aij))
            options = {"pc_gamg_coarse_eq_limit": str(coarsest_rows), "pc_gamg_threshold": f"{threshold},0"}
            return _coarsen(outer, aij, {**IDLE_CYCLE, **options, **self.options})

    def _left_out(self, outer: PETSc.PC, matrix: PETSc.Mat, threshold: float) -> Array:
        """Marks this rank's rows that are in no aggregate: those that are empty until P is smoothed."""
        options = {
            "pc_gamg_coarse_eq_limit": str(matrix.getSize()[0]),
            "pc_gamg_threshold": f"{threshold},0",
            "pc_gamg_agg_nsmooths": "0",
        }
        with ExitStack() as cleanup:
            found = _coarsen(outer, matrix, {**self.options, **IDLE_CYCLE, **options})
            levels = [cleanup.enter_context(owned(each)) for each in found]
            if not levels:
                return np.zeros(matrix.getLocalSize()[0], bool)
            return np.asarray(np.diff(levels[0].getValuesCSR()[0]) == 0)

    def fallback(self, outer: PETSc.PC, matrix: PETSc.Mat, earlier: PETSc.PC | None) -> PETSc.PC:
        """GAMG as `options()` has it, set up for this matrix. The caller destroys it."""
        defaults = {name: str(value) for name, value in GAMG.items()}
        with _configured(outer, {**defaults, **self.options}, earlier) as gamg, as_aij(matrix) as aij:
            gamg.setOperators(aij)
            gamg.setUp()
            return gamg


@contextmanager
def _configured(
    outer: PETSc.PC, options: Mapping[str, str], gamg: PETSc.PC | None = None
) -> Iterator[PETSc.PC]:
    with Database(outer).overridden({**options, "pc_type": "gamg"}):
        if gamg is None:
            gamg = PETSc.PC().create(outer.getComm())
            capi.share_options(outer, gamg)
            gamg.setOptionsPrefix(outer.getOptionsPrefix())
            gamg.setFromOptions()
        yield gamg


def _coarsen(outer: PETSc.PC, matrix: PETSc.Mat, options: Mapping[str, str]) -> list[PETSc.Mat]:
    with _configured(outer, options) as gamg, owned(gamg):
        gamg.setOperators(matrix)
        gamg.setUp()
        return [gamg.getMGInterpolation(level) for level in range(gamg.getMGLevels() - 1, 0, -1)]


@contextmanager
def as_aij(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    """GAMG takes AIJ, on the host or a device."""
    kind = matrix.getType()
    if "aij" in kind and "baij" not in kind:
        yield matrix
        return
    if not capi.is_assembled(matrix) and kind != "nest":
        raise ValueError(
            f"RecycledGAMG needs an assembled matrix, not one of type {kind}: give the KSP a Pmat"
        )
    with ExitStack() as cleanup:
        copy = cleanup.enter_context(owned(matrix.convert("aij", PETSc.Mat())))
        copy.setNearNullSpace(cleanup.enter_context(owned(matrix.getNearNullSpace())))
        yield copy
