"""The few calls of PETSc's C interface that petsc4py does not offer in every supported version."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Iterable
from ctypes import byref, c_int, c_int64, c_void_p
from typing import Any

import numpy as np
from petsc4py import PETSc

from .arrays import Array
from .collectives import roll_call

ZERO_PIVOT = 2  # PC_FACTOR_NUMERIC_ZEROPIVOT
IF_NEEDED = 1  # KSP_GMRES_CGS_REFINE_IFNEEDED
MOST_ITERATIONS = 2**31 - 2

# Symbols resolve through the extension module, so they come from the very PETSc it was linked to.
_library = ctypes.PyDLL(PETSc.__file__)


def call(name: str, *arguments: Any) -> None:
    code = getattr(_library, name)(*arguments)
    if code:
        raise PETSc.Error(code)


@functools.cache
def address_of(name: str) -> int:
    return ctypes.cast(getattr(_library, name), c_void_p).value or 0


def _get(name: str, handle: int, kind: Any = c_int) -> int:
    value = kind(0)
    call(name, c_void_p(handle), byref(value))
    return int(value.value)


def version_of(item: PETSc.Object) -> tuple[int, int]:
    """Identity and change count. Unlike a handle, the identity is never reused."""
    handle = item.handle
    return _get("PetscObjectGetId", handle, c_int64), _get("PetscObjectStateGet", handle, c_int64)


def is_tracked(matrix: PETSc.Mat) -> bool:
    """Does the version follow the entries? Shells and nests can change without a change of state."""
    return matrix.getType()[3:] in ("aij", "baij", "sbaij", "dense")


def is_assembled(matrix: PETSc.Mat) -> bool:
    return any(word in matrix.getType() for word in ("aij", "dense", "sell", "hypre"))


def support_norms_of_cg(ksp: PETSc.KSP) -> None:
    """Allow CG's four norms with left preconditioning, and make the true residual the default."""
    norms, sides = PETSc.KSP.NormType, PETSc.PC.Side
    priorities = {norms.UNPRECONDITIONED: 3, norms.PRECONDITIONED: 2, norms.NATURAL: 2, norms.NONE: 1}
    for norm, priority in priorities.items():
        for side in (sides.LEFT, sides.RIGHT, sides.SYMMETRIC):
            call("KSPSetSupportedNorm", c_void_p(ksp.handle), norm, side, priority * (side == sides.LEFT))


def has_failed(pc: PETSc.PC) -> bool:
    """On this rank."""
    return _get("PCGetFailedReason", pc.handle) != 0


def set_failed(pc: PETSc.PC, has_failed: bool) -> None:
    call("PCSetFailedReason", c_void_p(pc.handle), ZERO_PIVOT * has_failed)


def has_operators(pc_handle: int) -> bool:
    is_set = c_int(0)
    call("PCGetOperatorsSet", c_void_p(pc_handle), None, byref(is_set))
    return is_set.value != 0


def forget_set_up(pc_handle: int) -> None:
    """Make the next PCSetUp act although the matrix is the same, by taking that away and giving it back."""
    if has_operators(pc_handle):
        pc, matrix, pmat = c_void_p(pc_handle), c_void_p(), c_void_p()
        call("PCGetOperators", pc, byref(matrix), byref(pmat))
        call("PetscObjectReference", pmat)
        call("PCSetOperators", pc, matrix, None)
        call("PCSetOperators", pc, matrix, pmat)
        call("PetscObjectDereference", pmat)


def is_inner(ksp: PETSc.KSP) -> bool:
    """Is it part of a PC? Before 3.20 only its indentation tells, which a SNES raises too."""
    name = "KSPGetNestLevel"
    return bool(_get(name, ksp.handle, c_int64) if hasattr(_library, name) else ksp.getTabLevel())


def fields_of(dm: PETSc.DM) -> list[Array]:
    """This rank's rows in each. petsc4py 3.18 crashes on a DM whose fields have no DMs of their own."""
    index = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    count, sets, fields = index(0), ctypes.POINTER(c_void_p)(), []
    call("DMCreateFieldDecomposition", c_void_p(dm.handle), byref(count), None, byref(sets), None)
    for each in map(c_void_p, sets[: count.value]):
        size, rows = _get("ISGetLocalSize", each.value or 0, index), ctypes.POINTER(index)()
        call("ISGetIndices", each, byref(rows))
        fields.append(np.ctypeslib.as_array(rows, (size,)).copy() if size else np.zeros(0, PETSc.IntType))
        call("ISRestoreIndices", each, byref(rows))
        call("ISDestroy", byref(each))
    call("PetscFreeA", 1, 0, b"", b"", byref(sets))
    return fields


def compose_function(item: PETSc.Object, name: str, function: Any) -> None:
    """The macro PetscObjectComposeFunction. None removes the function."""
    call("PetscObjectComposeFunction_Private", c_void_p(item.handle), name.encode(), function)


def has_function(item: PETSc.Object, name: str) -> bool:
    """By the macro PetscObjectQueryFunction."""
    function = c_void_p()
    call("PetscObjectQueryFunction_Private", c_void_p(item.handle), name.encode(), byref(function))
    return bool(function)


def coordinates_callback(take: Callable[[int, Array], None]) -> Any:
    """What PCSetCoordinates calls. `take` gets the PC's handle and a copy with a row for each point."""
    index, real = (np.ctypeslib.as_ctypes_type(kind) for kind in (PETSc.IntType, PETSc.RealType))

    def callback(pc: int, dimension: int, count: int, values: Any) -> int:
        points = np.ctypeslib.as_array(values, (count, dimension)) if count else np.zeros((0, dimension))
        take(pc, np.array(points, float))
        return 0

    return ctypes.CFUNCTYPE(c_int, c_void_p, index, index, ctypes.POINTER(real))(callback)


def align_tags(item: PETSc.Object) -> None:
    """Each new object counts the tags of its communicator down, so after an error they may differ by rank."""
    tag = c_int(0)
    call("PetscObjectGetNewTag", c_void_p(item.handle), byref(tag))
    least = item.getComm().tompi4py().allreduce(tag.value, min)
    while tag.value > least:
        call("PetscObjectGetNewTag", c_void_p(item.handle), byref(tag))


def share_options(source: PETSc.Object, target: PETSc.Object) -> None:
    database = c_void_p()
    call("PetscObjectGetOptions", c_void_p(source.handle), byref(database))
    call("PetscObjectSetOptions", c_void_p(target.handle), database)


def refine_orthogonalisation(ksp: PETSc.KSP) -> None:
    """GMRES repeats Gram-Schmidt where that has cancelled, as at a high contrast. Others ignore it."""
    names = "KSPOrthogonalizationSetCGSRefinementType", "KSPGMRESSetCGSRefinementType"  # from 3.26; before
    call(next(name for name in names if hasattr(_library, name)), c_void_p(ksp.handle), IF_NEEDED)


def build_solution(ksp: PETSc.KSP, target: PETSc.Vec) -> None:
    call("KSPBuildSolution", c_void_p(ksp.handle), c_void_p(target.handle), None)


def preallocate_coo(matrix: PETSc.Mat, rows: Array, columns: Array) -> None:
    """Pairs with a negative index are left out."""
    indices = [np.array(each, PETSc.IntType) for each in (rows, columns)]
    roll_call(matrix.getComm())
    call(
        "MatSetPreallocationCOO",
        c_void_p(matrix.handle),
        c_int64(len(rows)),
        *(c_void_p(i.ctypes.data) for i in indices),
    )


def set_values_coo(matrix: PETSc.Mat, values: Array) -> None:
    roll_call(matrix.getComm())
    call(
        "MatSetValuesCOO", c_void_p(matrix.handle), c_void_p(values.ctypes.data), int(PETSc.InsertMode.INSERT)
    )


def sbaij_with_arrays(like: PETSc.Mat, starts: Array, columns: Array, values: Array) -> c_void_p:
    """A SEQSBAIJ matrix on the memory of an upper triangle, which must outlive it."""
    comm, matrix, size = c_void_p(), c_void_p(), c_int64(len(starts) - 1)
    call("PetscObjectGetComm", c_void_p(like.handle), byref(comm))
    arrays = (c_void_p(each.ctypes.data) for each in (starts, columns, values))
    call("MatCreateSeqSBAIJWithArrays", comm, c_int64(1), size, size, *arrays, byref(matrix))
    return matrix


def is_reused(ksp: PETSc.KSP) -> bool:
    return _get("KSPGetReusePreconditioner", ksp.handle) != 0


def set_reused(ksp: PETSc.KSP, reuse: bool) -> None:
    call("KSPSetReusePreconditioner", c_void_p(ksp.handle), int(reuse))


def scales_diagonal(ksp: PETSc.KSP) -> bool:
    return hasattr(_library, "KSPGetDiagonalScale") and _get("KSPGetDiagonalScale", ksp.handle) != 0


def min_iterations(ksp: PETSc.KSP) -> int:
    name = "KSPGetMinimumIterations"  # from 3.20
    return _get(name, ksp.handle, c_int64) if hasattr(_library, name) else 0


def accepts_negative_curvature(ksp: PETSc.KSP) -> bool:
    name = "KSPGetConvergedNegativeCurvature"  # from 3.19
    return hasattr(_library, name) and _get(name, ksp.handle) != 0


def accept_negative_curvature(ksp: PETSc.KSP) -> None:
    call("KSPSetConvergedNegativeCurvature", c_void_p(ksp.handle), 1)


def has_default_test(ksp: PETSc.KSP) -> bool:
    test = c_void_p()
    call("KSPGetConvergenceTest", c_void_p(ksp.handle), byref(test), None, None)
    return test.value == address_of("KSPConvergedDefault")


def dm_computes_system(pc: PETSc.PC) -> bool:
    """Would a KSP that counts as new call its DM for an operator or a guess, where an old one would not?"""
    dm, operator, guess = c_void_p(), c_void_p(), c_void_p()
    call("PCGetDM", c_void_p(pc.handle), byref(dm))
    if not dm:
        return False
    call("DMKSPGetComputeOperators", dm, byref(operator), None)
    call("DMKSPGetComputeInitialGuess", dm, byref(guess), None)
    # SNES registers an operator too, but gives the KSP a new one for every solve anyway.
    pmat, state_of_snes = c_void_p(), c_void_p()
    call("PCGetOperators", c_void_p(pc.handle), None, byref(pmat))
    call("PetscObjectQuery", pmat, b"__SNES_latest_X", byref(state_of_snes))
    return bool(guess or (operator and not state_of_snes))


def outlive_python(handles: Iterable[int]) -> None:
    """For atexit: petsc4py 3.18 crashes if it destroys a Python KSP or PC after Python has ended."""
    if not PETSc.Sys.isFinalized():
        for handle in handles:
            call("PetscObjectReference", c_void_p(handle))


def unlock(vector: PETSc.Vec) -> None:
    """KSPSolve locks b and leaves it locked when the solver raises."""
    if hasattr(_library, "VecLockReadPop") and _get("VecLockGet", vector.handle, c_int64):
        call("VecLockReadPop", c_void_p(vector.handle))


def unwind_solve(ksp: PETSc.KSP, rhs: PETSc.Vec) -> None:
    """When the solver raises, KSPSolve also leaves the PC amid a solve, which blocks later ones."""
    unlock(rhs)
    if hasattr(_library, "PCPostSolve"):
        pc = c_void_p()
        call("KSPGetPC", c_void_p(ksp.handle), byref(pc))
        _library.PCPostSolve(pc, c_void_p(ksp.handle))  # the first error is the one to report


def open_binary(path: str, mode: str, comm: PETSc.Comm, parallel: bool = False) -> PETSc.Viewer:
    """A binary viewer that neither writes a .info file nor adds one's options to the program's."""
    viewer = PETSc.Viewer().create(comm)
    try:
        viewer.setType("binary")
        viewer.setOptionsPrefix("podrecycle_")
        call("PetscViewerBinarySetSkipInfo", c_void_p(viewer.handle), 1)
        call("PetscViewerBinarySetSkipOptions", c_void_p(viewer.handle), 1)
        if parallel and comm.size > 1:
            call("PetscViewerBinarySetUseMPIIO", c_void_p(viewer.handle), 1)
        viewer.setFileMode(mode)
        viewer.setFileName(path)
    except PETSc.Error:
        viewer.destroy()
        raise
    return viewer
