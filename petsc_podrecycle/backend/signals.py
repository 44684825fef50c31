"""The program's handlers of signals, and Ctrl-C."""

from __future__ import annotations

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

ACTION_BYTES = 256  # more than a struct sigaction takes on any system

_libc = ctypes.CDLL(None)
_pending: list[Callable[[], object]] = []  # the program's handler for SIGINT, while that waits


@contextmanager
def handler_kept(number: int) -> Iterator[None]:
    """With its flags and its mask, which C's `signal` loses when it puts a handler back."""
    action = ctypes.create_string_buffer(ACTION_BYTES)
    _libc.sigaction(int(number), None, action)
    try:
        yield
    finally:
        _libc.sigaction(int(number), action, None)


def _set_python_handler(handler: Any) -> None:
    with handler_kept(signal.SIGINT):  # a C program may have its own
        signal.signal(signal.SIGINT, handler)


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Ctrl-C waits for `deliver_interrupt` or for the end of the context. A second one does not wait.

    Python would raise between any two statements: amid an exchange of messages, and elsewhere on each rank.
    """
    programs = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not (callable(programs) and is_main_thread) or isinstance(programs, _Deferring):
        yield
        return
    _set_python_handler(deferring := _Deferring(programs))
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is deferring:  # else a callback has set another
            _set_python_handler(programs)
        deliver_interrupt()


class _Deferring:
    def __init__(self, programs: Callable[..., object]) -> None:
        self._programs = programs

    def __call__(self, number: int, frame: object) -> None:
        deliver_interrupt()
        # To keep the frame would keep its PETSc objects, on this rank only.
        _pending.append(lambda: self._programs(number, None))


def deliver_interrupt() -> None:
    """Run the program's handler if Ctrl-C has come. By default that raises KeyboardInterrupt."""
    if _pending:
        _pending.pop()()
