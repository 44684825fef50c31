"""Who races in `podrecycle compare`, and with which options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend.collectives import Collectives
from ..backend.csr import stored_count
from ..backend.memory import node_memory
from ..backend.owned import owned
from ..direct.packages import WITH_PETSC, is_offered
from ..matrix.inspection import inspection_of
from ..matrix.nodes import find_nodes
from ..preconditioner.given import holds_schur_complement
from ..sequences.contender import CG, GMRES, Contender, recycling
from ..sequences.fieldsplit import fieldsplit_options, second_field
from ..sequences.peers import (
    BOTH,
    CG_RECYCLED_GAMG,
    direct,
    kept_factor,
    kept_multigrids,
    tuned_cg,
    with_options,
)
from ..sequences.system import System
from ..settings import GAMG, PREFIX
from ..storage.recording import PC_OPTIONS

# These need the program: its meshes, its fields or its code.
UNREPLAYABLE = ("bddc", "fieldsplit", "hpddm", "mat", "mg", "patch", "python", "shell")
SEQUENTIAL = ("icc", "ilu")
FALLBACK = {PREFIX + "fallback": "auto"}
MOST_ITERATIONS = 500  # of GMRES, which under a poor preconditioner neither converges nor breaks down
PIVOTING_ROOM = 100  # per cent beyond the work space that MUMPS foresees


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
    is_symmetric: bool = True
    is_indefinite: bool = False  # by its diagonal, or since CG has found it so
    has_fields: bool = False
    has_schur_complement: bool = False  # in its Pmat

    @property
    def obstacle_to_cg(self) -> str:
        if self.is_symmetric:
            return "indefinite" * self.is_indefinite
        return "not symmetric"

    def note(self, system: System, collectives: Collectives) -> None:
        matrix, pmat = system.matrix, system.preconditioning_matrix or system.matrix
        found = inspection_of(matrix, collectives)
        self.is_symmetric &= matrix.isHermitianKnown() == (True, True)
        self.is_indefinite |= found.has_constraints
        with owned(matrix.getNullSpace()) as null, owned(pmat.getNearNullSpace()) as near:
            self.is_singular |= bool(null.handle)
            if not self.count:
                self.has_fields = second_field(matrix, found, collectives) is not None
                self.has_schur_complement = holds_schur_complement(pmat, matrix, collectives)
                is_plain = not (near.handle or self.has_fields or found.has_constraints)
                self.lacks_modes = is_plain and find_nodes(pmat, 0, collectives).size > 1
        entries = stored_count(matrix)
        self.factor_fits &= collectives.on_root(factor_fits, matrix.getSize()[0], entries)
        self.reuses_pc |= system.reuses_pc
        self.count += 1


def common_options(
    given: Mapping[str, Any], recorded: Mapping[str, Any], traits: Traits, remark: Callable[[str], None]
) -> dict[str, Any]:
    """The command line's, over the recorded program's, over a fieldsplit or GAMG and the true residual."""
    own = dict(recorded.get("pc_options") or {})
    kind = own.get("pc_type")
    if "pc_type" in given:
        own = {}
    elif kind in UNREPLAYABLE:
        if not own.get("pc_python_type", "").endswith(".RecycledGAMG"):
            instead = "a fieldsplit of our own" if traits.has_fields else "GAMG"
            remark(f"The recorded PC of type {kind} needs its program, so the baseline has {instead}.")
        own = {}
    elif kind in SEQUENTIAL and PETSc.COMM_WORLD.size > 1:
        remark(f"The recorded PC of type {kind} is sequential, so it runs in block Jacobi.")
        own = {"pc_type": "bjacobi", **{f"sub_{name}": value for name, value in own.items()}}
    kind = given.get("pc_type", "fieldsplit" if traits.has_fields else "gamg")
    if not own and kind in ("fieldsplit", "gamg"):
        own = dict(GAMG) if kind == "gamg" else fieldsplit_options(traits.has_schur_complement)
    norm = recorded.get("norm_type", "unpreconditioned")
    if traits.obstacle_to_cg:  # a preconditioner that is not definite gives no natural norm
        own["ksp_max_it"], norm = MOST_ITERATIONS, "unpreconditioned" if norm == "natural" else norm
    return {"ksp_norm_type": norm, **own, **given}


def with_own_pc(presets: list[str] | None, traits: Traits, options: Mapping[str, Any]) -> list[Contender]:
    """CG or GMRES, which is the baseline, and this solver, with the program's preconditioner."""
    if presets is None and PREFIX + "preset" in options:
        presets = [options[PREFIX + "preset"]]
    if presets is not None or PREFIX + "pc_refresh" in options:
        ours = [recycling(preset, preset=preset) for preset in presets or ["auto"]]
    else:
        ours = [recycling("auto"), recycling("auto, pc_refresh auto", pc_refresh="auto")]
    if not traits.obstacle_to_cg:
        return [CG, *ours]
    field = [GMRES, *(with_options(each, each.name, **FALLBACK) for each in ours)]
    return [replace(each, may_be_dropped=True) for each in field]


def _iterative(traits: Traits, options: Mapping[str, Any]) -> tuple[list[Contender], list[Contender]]:
    """Those that are set up for each matrix, and those that are kept."""
    # CHOLMOD raises on one rank alone where GAMG's coarse matrix is singular; MUMPS reports it.
    field = [tuned_cg(packages=("mumps",)), CG_RECYCLED_GAMG, BOTH]
    coarsening = {
        n: v for n, v in options.items() if n.startswith(PC_OPTIONS) and "gamg" in n and n not in GAMG
    }
    field = [with_options(each, each.name, **coarsening) for each in field]
    if not traits.obstacle_to_cg:
        return field, kept_multigrids(field[0])
    peer, *ours = (
        with_options(each, each.name.replace("CG", "GMRES"), **GMRES.options) for each in field[:2]
    )
    if traits.has_fields:
        peer = with_options(GMRES, "GMRES, fieldsplit", **fieldsplit_options(traits.has_schur_complement))
    kept = replace(peer, name=peer.name.replace("GMRES,", "kept"), lags_up_to=200)
    is_baseline = traits.has_fields and options["pc_type"] == "fieldsplit"
    return [*[peer] * (not is_baseline), *ours, with_options(field[2], BOTH.name, **FALLBACK)], [kept]


def _direct(traits: Traits, remark: Callable[[str], None]) -> list[Contender]:
    if traits.is_singular or not traits.factor_fits:
        cause = "the matrix is singular" if traits.is_singular else "its factor might not fit in memory"
        remark(f"No direct solver races, since {cause}.")
        return []
    if not traits.obstacle_to_cg:
        solver = direct(next(filter(is_offered, WITH_PETSC[PETSc.COMM_WORLD.size > 1 :])))
    elif is_offered("mumps"):
        is_ldlt = traits.is_symmetric and np.dtype(PETSc.ScalarType).kind != "c"
        name = "LDLT by MUMPS" if is_ldlt else "LU by MUMPS"
        solver = with_options(direct("mumps", is_ldlt), name, mat_mumps_icntl_14=PIVOTING_ROOM)
    else:
        solver = direct("petsc", is_symmetric=False)
    return [solver, kept_factor(solver, not traits.obstacle_to_cg)]


def with_other_pcs(
    traits: Traits, options: Mapping[str, Any], remark: Callable[[str], None]
) -> list[Contender]:
    fresh, kept = _iterative(traits, options)
    return [replace(each, may_be_dropped=True) for each in (*fresh, *_direct(traits, remark), *kept)]
