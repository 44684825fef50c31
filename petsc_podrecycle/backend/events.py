"""The solver's lines in -log_view."""

from petsc4py import PETSc

STAGE1, STAGE2, STAGE3, TRUNCATION = (
    PETSc.Log.Event(name) for name in ("PODStage1", "PODStage2", "PODStage3", "PODTruncate")
)
# RecycledGAMG takes each matrix in an update, which holds any set-up of interpolations or of a factor.
PC_UPDATE, PC_SET_UP, PC_APPLY = (PETSc.Log.Event(f"RGAMG{name}") for name in ("Update", "SetUp", "Apply"))
