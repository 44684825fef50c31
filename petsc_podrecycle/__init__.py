"""POD-augmented CG for PETSc: a drop-in for CG on sequences of positive definite systems."""

from .clients import options, release_space
from .ksp import PODRecycle
from .pc import RecycledGAMG
from .report import SolveReport
from .summary import Summary

__all__ = ["PODRecycle", "RecycledGAMG", "SolveReport", "Summary", "options", "release_space"]
__version__ = "0.5.0"
