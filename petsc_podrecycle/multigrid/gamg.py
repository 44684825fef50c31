"""PETSc's GAMG: the source of the interpolations, and the fallback where the tuned cycle cannot run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from petsc4py import PETSc

from ..backend import capi
from ..backend.database import Database
from ..backend.owned import owned
from ..settings import GAMG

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
        with self._configured(outer, {}) as gamg:  # so that PETSc checks them, and counts them as used
            gamg.destroy()

    @property
    def cycle_options(self) -> list[str]:
        """Those of the user's that concern GAMG's own cycle alone."""
        return [
            name
            for name, value in self.options.items()
            if name.startswith(("mg_", "pc_mg_")) and name != "pc_mg_levels" and GAMG.get(name) != value
        ]

    @contextmanager
    def _configured(
        self, outer: PETSc.PC, defaults: Mapping[str, str], gamg: PETSc.PC | None = None
    ) -> Iterator[PETSc.PC]:
        with Database(outer).overridden({**defaults, **self.options, "pc_type": "gamg"}):
            if gamg is None:
                gamg = PETSc.PC().create(outer.getComm())
                capi.share_options(outer, gamg)
                gamg.setOptionsPrefix(outer.getOptionsPrefix())
                gamg.setFromOptions()
            yield gamg

    def interpolations(
        self, outer: PETSc.PC, matrix: PETSc.Mat, coarsest_rows: int, threshold: float
    ) -> list[PETSc.Mat]:
        """Finest first, down to about `coarsest_rows` unknowns. The caller destroys them."""
        defaults = {
            **IDLE_CYCLE,
            "pc_gamg_coarse_eq_limit": str(coarsest_rows),
            "pc_gamg_threshold": f"{threshold},0",
        }
        with self._configured(outer, defaults) as gamg, owned(gamg), as_aij(matrix) as aij:
            gamg.setOperators(aij)
            gamg.setUp()
            return [gamg.getMGInterpolation(level) for level in range(gamg.getMGLevels() - 1, 0, -1)]

    def fallback(self, outer: PETSc.PC, matrix: PETSc.Mat, earlier: PETSc.PC | None) -> PETSc.PC:
        """GAMG as `options()` has it, set up for this matrix. The caller destroys it."""
        defaults = {name: str(value) for name, value in GAMG.items()}
        with self._configured(outer, defaults, earlier) as gamg, as_aij(matrix) as aij:
            gamg.setOperators(aij)
            gamg.setUp()
            return gamg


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
