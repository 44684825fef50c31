"""Who races in `podrecycle compare`, and with which options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..backend.csr import stored_count
from ..backend.memory import node_memory
from ..backend.owned import owned
from ..direct.packages import WITH_PETSC, is_offered
from ..matrix.nodes import find_nodes
from ..sequences.contender import CG, Contender, recycling
from ..sequences.peers import (
    BOTH,
    CG_RECYCLED_GAMG,
    direct,
    kept_factor,
    kept_multigrids,
    tuned_cg,
)
from ..sequences.system import System
from ..settings import GAMG, PREFIX
from ..storage.recording import PC_OPTIONS

# These need the program: its meshes, its fields or its code.
UNREPLAYABLE = ("bddc", "fieldsplit", "hpddm", "mat", "mg", "patch", "python", "shell")
SEQUENTIAL = ("icc", "ilu")


def factor_fits(rows: int, entries: float) -> bool:
    """Into half a node's memory, even for a cube, whose factor takes about 3 · entries · rows^(1/3) bytes."""
    return bool(3 * entries * rows ** (1 / 3) < node_memory() / 2)


@dataclass
class Traits:
    """What the systems allow, gathered while they are checked."""

    count: int = 0
    lacks_modes: bool = False  # a solid without a near null space
    is_singular: bool = False
    factor_fits: bool = True
    reuses_pc: bool = False

    def note(self, system: System, collectives: Collectives) -> None:
        matrix, pmat = system.matrix, system.preconditioning_matrix or system.matrix
        with owned(matrix.getNullSpace()) as null, owned(pmat.getNearNullSpace()) as near:
            self.is_singular |= bool(null.handle)
            if not self.count:
                self.lacks_modes = not near.handle and find_nodes(pmat, 0, collectives).size > 1
        entries = stored_count(matrix)
        self.factor_fits &= collectives.on_root(factor_fits, matrix.getSize()[0], entries)
        self.reuses_pc |= system.reuses_pc
        self.count += 1


def common_options(
    given: Mapping[str, Any], recorded: Mapping[str, Any], remark: Callable[[str], None]
) -> dict[str, Any]:
    """The command line's, over the recorded program's, over GAMG and the true residual."""
    own = dict(recorded.get("pc_options") or {})
    kind = own.get("pc_type")
    if "pc_type" in given:
        own = {}
    elif kind in UNREPLAYABLE:
        if not own.get("pc_python_type", "").endswith(".RecycledGAMG"):
            remark(f"The recorded PC of type {kind} needs its program, so the baseline has GAMG.")
        own = {}
    elif kind in SEQUENTIAL and PETSc.COMM_WORLD.size > 1:
        remark(f"The recorded PC of type {kind} is sequential, so it runs in block Jacobi.")
        own = {"pc_type": "bjacobi", **{f"sub_{name}": value for name, value in own.items()}}
    if not own and given.get("pc_type", "gamg") == "gamg":
        own = dict(GAMG)
    return {"ksp_norm_type": recorded.get("norm_type", "unpreconditioned"), **own, **given}


def with_own_pc(presets: list[str] | None, options: Mapping[str, Any]) -> list[Contender]:
    """CG, which is the baseline, and this solver, with the program's preconditioner."""
    if presets is None and PREFIX + "preset" in options:
        presets = [options[PREFIX + "preset"]]
    if presets is not None or PREFIX + "pc_refresh" in options:
        return [CG, *(recycling(preset, preset=preset) for preset in presets or ["auto"])]
    return [CG, recycling("auto"), recycling("auto, pc_refresh auto", pc_refresh="auto")]


def with_other_pcs(
    traits: Traits, options: Mapping[str, Any], remark: Callable[[str], None]
) -> list[Contender]:
    # CHOLMOD raises on one rank alone where GAMG's coarse matrix is singular; MUMPS reports it.
    field = [tuned_cg(packages=("mumps",)), CG_RECYCLED_GAMG, BOTH]
    coarsening = {
        n: v for n, v in options.items() if n.startswith(PC_OPTIONS) and "gamg" in n and n not in GAMG
    }
    field = [replace(each, options={**each.options, **coarsening}) for each in field]
    if traits.is_singular or not traits.factor_fits:
        cause = "the matrix is singular" if traits.is_singular else "its factor might not fit in memory"
        remark(f"No direct solver races, since {cause}.")
    else:
        packages = WITH_PETSC[PETSc.COMM_WORLD.size > 1 :]
        package = next(filter(is_offered, packages))
        field += [direct(package), kept_factor(package)]
    return [replace(each, may_be_dropped=True) for each in field + kept_multigrids(field[0])]
