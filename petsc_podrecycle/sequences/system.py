"""One linear system of a sequence."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc


@dataclass
class System:
    """A x = b. Its source owns the PETSc objects and may refill them for the next system.

    The consumer leaves its answer in `solution`: a nonlinear model goes on from there.
    """

    matrix: PETSc.Mat
    rhs: PETSc.Vec
    solution: PETSc.Vec
    preconditioning_matrix: PETSc.Mat | None = None
    guess: PETSc.Vec | None = None
    tolerances: dict[str, Any] = field(default_factory=dict)
    reuses_pc: bool = False  # the program told PETSc not to set its PC up for this one


Run = Generator[System, None, None]  # of a model; closing it destroys its PETSc objects
