"""The few calls of PETSc's C interface that petsc4py does not offer in every supported version."""

from __future__ import annotations

import ctypes
import functools
from ctypes import byref, c_int, c_int64, c_void_p
from typing import Any

from petsc4py import PETSc

# Symbols resolve through the extension module, so they come from the very PETSc it was linked to.
_library = ctypes.PyDLL(PETSc.__file__)
PreSolve = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_void_p)


def _call(name: str, *arguments: Any) -> None:
    code = getattr(_library, name)(*arguments)
    if code:
        raise PETSc.Error(code)


def _get(name: str, handle: int, kind: Any = c_int) -> int:
    value = kind(0)
    _call(name, c_void_p(handle), byref(value))
    return int(value.value)


def version_of(matrix: PETSc.Mat) -> tuple[int, int]:
    """Identity and change count. Unlike a handle, the identity is never reused."""
    handle = matrix.handle
    return _get("PetscObjectGetId", handle, c_int64), _get("PetscObjectStateGet", handle, c_int64)


def is_tracked(matrix: PETSc.Mat) -> bool:
    """Does the version follow the entries? Shells and nests can change without a change of state."""
    return matrix.getType()[3:] in ("aij", "baij", "sbaij", "dense")


def support_norms_of_cg(ksp: PETSc.KSP) -> None:
    """Allow CG's four norms with left preconditioning, and make the true residual the default."""
    norms, sides = PETSc.KSP.NormType, PETSc.PC.Side
    priorities = {norms.UNPRECONDITIONED: 3, norms.PRECONDITIONED: 2, norms.NATURAL: 2, norms.NONE: 1}
    for norm, priority in priorities.items():
        for side in (sides.LEFT, sides.RIGHT, sides.SYMMETRIC):
            _call("KSPSetSupportedNorm", c_void_p(ksp.handle), norm, side, priority * (side == sides.LEFT))


def has_failed(pc: PETSc.PC) -> bool:
    """On this rank."""
    return _get("PCGetFailedReason", pc.handle) != 0


def is_reused(ksp_handle: int) -> bool:
    return _get("KSPGetReusePreconditioner", ksp_handle) != 0


def set_reused(ksp_handle: int, reuse: bool) -> None:
    _call("KSPSetReusePreconditioner", c_void_p(ksp_handle), int(reuse))


def keep_alive(handle: int) -> None:
    _call("PetscObjectReference", c_void_p(handle))


def unlock(vector: PETSc.Vec) -> None:
    """KSPSolve locks b and leaves it locked when the solver raises."""
    if hasattr(_library, "VecLockReadPop"):
        _call("VecLockReadPop", c_void_p(vector.handle))


def set_pre_solve(ksp: PETSc.KSP, function: int | None, context: int | None) -> None:
    _call("KSPSetPreSolve", c_void_p(ksp.handle), c_void_p(function), c_void_p(context))


def get_pre_solve(ksp: PETSc.KSP) -> tuple[int | None, int | None] | None:
    """The function and context given to KSPSetPreSolve, or None if this PETSc hides them."""
    offsets = _pre_solve_offsets()
    if offsets is None:
        return None
    function, context = (c_void_p.from_address(ksp.handle + offset).value for offset in offsets)
    return function, context


@functools.cache
def _pre_solve_offsets() -> tuple[int, ...] | None:
    # PETSc has no getter, and SNES keeps its Eisenstat-Walker hook there, which must go on running.
    # So see where the setter stores two markers in a scratch KSP.
    markers = (0x5EED0001, 0x5EED0002)
    word = ctypes.sizeof(c_void_p)
    scratch = PETSc.KSP().create(PETSc.COMM_SELF)
    set_pre_solve(scratch, *markers)
    found: dict[int | None, int] = {}
    for offset in range(0, 512 * word, word):
        value = c_void_p.from_address(scratch.handle + offset).value
        if value in markers:
            found[value] = offset
        if len(found) == len(markers):
            break
    set_pre_solve(scratch, None, None)
    scratch.destroy()
    return tuple(found[marker] for marker in markers) if len(found) == len(markers) else None


def open_binary(path: str, mode: str, comm: PETSc.Comm, parallel: bool = False) -> PETSc.Viewer:
    """A binary viewer that neither writes a .info file nor adds one's options to the program's."""
    viewer = PETSc.Viewer().create(comm)
    try:
        viewer.setType("binary")
        viewer.setOptionsPrefix("podrecycle_")
        _call("PetscViewerBinarySetSkipInfo", c_void_p(viewer.handle), 1)
        _call("PetscViewerBinarySetSkipOptions", c_void_p(viewer.handle), 1)
        if parallel and comm.size > 1:
            _call("PetscViewerBinarySetUseMPIIO", c_void_p(viewer.handle), 1)
        viewer.setFileMode(mode)
        viewer.setFileName(path)
    except PETSc.Error:
        viewer.destroy()
        raise
    return viewer
