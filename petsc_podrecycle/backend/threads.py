"""One BLAS thread for the solver's dense work: threads on cores that MPI fills cost a hundredfold."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


@functools.cache
def _libraries() -> list[Any]:
    # OpenMP comes last: a BLAS that is built on it sets its count too.
    controller = ThreadpoolController()
    return [each for api in ("blas", "openmp") for each in controller.select(user_api=api).lib_controllers]


class BlasLimit:
    """Holds BLAS to one thread while `applied`, except in the calls that it has `lifted`."""

    def __init__(self) -> None:
        self._users = [(library, library.num_threads) for library in _libraries()]
        self._threaded = [each for each, count in self._users if each.user_api == "blas" and count > 1]

    def _impose(self) -> None:
        for library in self._threaded:
            library.set_num_threads(1)

    def _lift(self) -> None:
        for library, count in self._users if self._threaded else ():
            library.set_num_threads(count)

    @contextmanager
    def applied(self, is_needed: bool = True) -> Iterator[BlasLimit]:
        if is_needed:
            self._impose()
        try:
            yield self
        finally:
            self._lift()

    def lifted(self, action: Callable[..., Result]) -> Callable[..., Result]:
        """For work that is the user's: the operator, the preconditioner, the null space."""

        def with_users_threads(*arguments: Any) -> Result:
            self._lift()
            try:
                return action(*arguments)
            finally:
                self._impose()

        return with_users_threads if self._threaded else action
