"""The solver's lines in -log_view."""

from petsc4py import PETSc

STAGE1, STAGE2, STAGE3, TRUNCATION = (
    PETSc.Log.Event(name) for name in ("PODStage1", "PODStage2", "PODStage3", "PODTruncate")
)
