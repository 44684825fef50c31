"""PETSc's GAMG: its options, and the interpolations that it makes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.arrays import Array
from ..backend.collectives import roll_call
from ..backend.database import Database
from ..backend.owned import owned
from ..settings import GAMG
from .threshold import Threshold, safe_threshold

USERS_OPTIONS = ("pc_gamg_", "pc_mg_", "mg_", "mat_coarsen_")
# GAMG sets up smoothers and a coarse solver that the tuned cycle has no use for; these cost nothing.
IDLE_CYCLE = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


HONOURED = ("pc_gamg_threshold", "pc_gamg_coarse_eq_limit")  # by the coarsening in blocks too


class Aggregates(NamedTuple):
    """The user's choices: a threshold for each level, the last for all others, and the coarsest's rows."""

    thresholds: tuple[float, ...] = ()
    coarsest_rows: int | None = None


class GamgOptions:
    """Remembers the user's options, since DOLFINx and Firedrake remove them before the set-up."""

    def __init__(self) -> None:
        self.given: dict[str, str] = {}

    def read_options(self, outer: PETSc.PC) -> None:
        self.given = {**self.given, **Database(outer).peek(*USERS_OPTIONS)}
        with configured(outer, self.given) as gamg:  # so that PETSc checks them, and counts them as used
            gamg.destroy()

    @property
    def chosen(self) -> list[str]:
        """Those that the user, and not `options()`, has given."""
        return [name for name, value in self.given.items() if str(GAMG.get(name)) != value]

    @property
    def cycle_options(self) -> list[str]:
        """Those of them that concern GAMG's own cycle alone."""
        return [name for name in self.chosen if name.startswith(("mg_", "pc_mg_")) and name != "pc_mg_levels"]

    @property
    def aggregates(self) -> Aggregates:
        thresholds, rows = (self.given.get(name) for name in HONOURED)
        return Aggregates(
            tuple(map(float, thresholds.split(","))) if thresholds else (), int(float(rows or 0)) or None
        )

    @property
    def beyond_blocks(self) -> list[str]:
        """Those that only GAMG's own coarsening can honour."""
        return [name for name in self.chosen if name not in (*HONOURED, *self.cycle_options)]

    def interpolations(
        self, outer: PETSc.PC, matrix: PETSc.Mat, coarsest_rows: int, wanted: Threshold
    ) -> list[PETSc.Mat]:
        """Finest first, down to about `coarsest_rows` unknowns. The caller destroys them."""
        with csr.as_aij(matrix) as aij:
            threshold = wanted.value
            if "pc_gamg_threshold" not in self.given:
                threshold = safe_threshold(aij, wanted, partial(self._left_out, outer, aij))
            options = {"pc_gamg_coarse_eq_limit": str(coarsest_rows), "pc_gamg_threshold": f"{threshold},0"}
            return _coarsen(outer, aij, {**IDLE_CYCLE, **options, **self.given})

    def _left_out(self, outer: PETSc.PC, matrix: PETSc.Mat, threshold: float) -> Array:
        """Marks this rank's rows that are in no aggregate: those that are empty until P is smoothed."""
        options = {
            "pc_gamg_coarse_eq_limit": str(matrix.getSize()[0]),
            "pc_gamg_threshold": f"{threshold},0",
            "pc_gamg_agg_nsmooths": "0",
        }
        with ExitStack() as cleanup:
            found = _coarsen(outer, matrix, {**self.given, **IDLE_CYCLE, **options})
            levels = [cleanup.enter_context(owned(each)) for each in found]
            if not levels:
                return np.zeros(matrix.getLocalSize()[0], bool)
            return np.asarray(np.diff(levels[0].getValuesCSR()[0]) == 0)


@contextmanager
def configured(
    outer: PETSc.PC, options: Mapping[str, str], gamg: PETSc.PC | None = None
) -> Iterator[PETSc.PC]:
    roll_call(outer.getComm())
    with Database(outer).overridden({**options, "pc_type": "gamg"}):
        if gamg is None:
            gamg = PETSc.PC().create(outer.getComm())
            capi.share_options(outer, gamg)
            gamg.setOptionsPrefix(outer.getOptionsPrefix())
            gamg.setFromOptions()
        yield gamg


def _coarsen(outer: PETSc.PC, matrix: PETSc.Mat, options: Mapping[str, str]) -> list[PETSc.Mat]:
    with configured(outer, options) as gamg, owned(gamg):
        gamg.setOperators(matrix)
        gamg.setUp()
        return [gamg.getMGInterpolation(level) for level in range(gamg.getMGLevels() - 1, 0, -1)]
