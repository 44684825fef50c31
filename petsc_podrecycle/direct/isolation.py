"""Calls into a factorisation package that leave the program's state as they found it."""

from __future__ import annotations

import ctypes
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from petsc4py import PETSc

from ..backend.signals import handler_kept

_libc = ctypes.CDLL(None)
_libc.initstate.restype = _libc.setstate.restype = ctypes.c_void_p
DEFAULT_STATE = 128  # bytes, which select the generator that `rand` has by default


@contextmanager
def isolated(event: str) -> Iterator[None]:
    """For one call of PETSc's, which logs this event.

    PETSc prints no error, in a C program too. The event is closed after one, which PETSc does not do. METIS
    seeds `rand`, so it gets a state of its own, and it replaces two handlers of signals while it runs.
    """
    state = ctypes.create_string_buffer(DEFAULT_STATE)
    with ExitStack() as cleanup:
        programs = _libc.initstate(1, state, ctypes.c_size_t(DEFAULT_STATE))
        cleanup.callback(_libc.setstate, ctypes.c_void_p(programs))
        for number in (signal.SIGTERM, signal.SIGABRT):
            cleanup.enter_context(handler_kept(number))
        PETSc.Sys.pushErrorHandler("python")
        cleanup.callback(PETSc.Sys.popErrorHandler)
        try:
            yield
        except PETSc.Error:
            PETSc.Log.Event(event).end()
            raise
