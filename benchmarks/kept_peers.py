"""The multigrids that the large benchmark races, each given the system in the form that suits it best."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from petsc4py import PETSc

from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.sequences.contender import Contender
from petsc_podrecycle.sequences.peers import kept_multigrids, with_options
from petsc_podrecycle.sequences.system import System

# Nodal coarsening, with the rotations in the interpolation. It was the fastest of 16 settings on a 3-D solid.
BOOMERAMG_FOR_SOLIDS = {
    "nodal_coarsen": 4,
    "nodal_coarsen_diag": 1,
    "vec_interp_variant": 2,
    "vec_interp_qmax": 4,
    "strong_threshold": 0.25,
    "no_CF": None,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "relax_type_coarse": "l1scaled-SOR/Jacobi",
}


@contextmanager
def with_half_the_operator(system: System) -> Iterator[System]:
    """CG multiplies by SBAIJ. A program would assemble that, so the copy is not timed or counted."""
    system.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    with ExitStack() as cleanup:
        half = cleanup.enter_context(owned(system.matrix.convert("sbaij", PETSc.Mat())))
        if (kept := system.matrix.query("half")) is None:
            system.matrix.compose("half", kept := half)
        else:  # into the same Mat, since PETSc's guess knows a new matrix only by its state
            half.copy(cleanup.enter_context(owned(kept)), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        yield replace(system, matrix=kept, preconditioning_matrix=system.matrix)


@contextmanager
def with_rotations_alone(system: System) -> Iterator[System]:
    """BoomerAMG interpolates the translations anyway."""
    with ExitStack() as cleanup:
        matrix = system.matrix
        if (modes := cleanup.enter_context(owned(matrix.getNearNullSpace()))).handle:
            vectors = [cleanup.enter_context(owned(each)) for each in modes.getVecs()]
            rotations = PETSc.NullSpace().create(vectors=vectors[matrix.getBlockSize() :])
            matrix.setNearNullSpace(cleanup.enter_context(owned(rotations)))
            cleanup.callback(matrix.setNearNullSpace, modes)
        yield system


def kept_peers(gamg: Contender, is_solid: bool) -> list[Contender]:
    """GAMG under an AIJ and an SBAIJ operator, and BoomerAMG if PETSc has it."""
    kept, *boomers = kept_multigrids(gamg)
    if is_solid:
        options = {f"pc_hypre_boomeramg_{name}": value for name, value in BOOMERAMG_FOR_SOLIDS.items()}
        boomers = [
            replace(with_options(each, each.name, **options), adapted=with_rotations_alone)
            for each in boomers
        ]
    return [kept, replace(kept, name=f"{kept.name}, SBAIJ", adapted=with_half_the_operator), *boomers]
