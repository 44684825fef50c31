"""A list of calls of kernels and of PETSc, which compiled code runs without a return to Python."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from . import kernels

ARGUMENTS = 8  # as in program.h


class Given(NamedTuple):
    """Stands for one of the two arrays that a program is called with, from this entry on."""

    number: int
    start: int = 0


SOURCE, TARGET = Given(1), Given(2)
Operand = Array | Given


class Step:
    """A call with integers, arrays, structures and `Given`s. It keeps them alive."""

    def __init__(self, function: int, can_fail: bool, arguments: tuple[Any, ...]) -> None:
        self._arguments, spare = arguments, [0] * (ARGUMENTS - len(arguments))
        bases = [each.number if isinstance(each, Given) else 0 for each in arguments]
        values = [8 * each.start if isinstance(each, Given) else kernels.word(each) for each in arguments]
        self.words = np.array([function, can_fail, *values, *spare, *bases, *spare], np.int64)


def kernel(name: str, *arguments: Any) -> Step:
    return Step(kernels.address_of(name), False, arguments)


def of_petsc(name: str, *arguments: Any) -> Step:
    return Step(capi.address_of(name), True, arguments)


@functools.cache
def _runner() -> Any:
    run_steps = ctypes.PyDLL(str(kernels.LIBRARY)).run_steps  # with Python's lock, as petsc4py calls PETSc
    run_steps.argtypes = [ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p]
    return run_steps


class Program:
    """It is valid while the PETSc objects in its steps are. A call is collective."""

    def __init__(self, steps: Iterable[Step], collectives: Collectives) -> None:
        self._steps, self._roll_call = list(steps), collectives.roll_call
        self._words = np.array([step.words for step in self._steps])
        self._run = functools.partial(_runner(), kernels.word(self._words), len(self._steps))

    def __call__(self, source: Array | None = None, target: Array | None = None) -> None:
        self._roll_call()
        if code := self._run(kernels.word(source), kernels.word(target)):
            raise PETSc.Error(code)
