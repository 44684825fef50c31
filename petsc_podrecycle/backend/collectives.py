"""Collective operations that keep all ranks on the same branch, also when one of them fails."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .arrays import Array

Result = TypeVar("Result")
MOST_ARRAYS = 4
MOST_SUMS = 8  # in one call of `sum` within `failing_together`

# For each communicator within `failing_together`: the error that all its ranks know of, once there is one.
_watched: dict[int, BaseException | None] = {}


def _portable(error: BaseException) -> BaseException:
    # Current petsc4py wraps a callback's exception, and pickling would drop that cause.
    while isinstance(error, PETSc.Error) and isinstance(error.__cause__, BaseException):
        error = error.__cause__
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class Collectives:
    """The ranks of a communicator. Counts the collectives it performs and the bytes in them."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.is_root, self.alone = comm.rank == 0, comm.size == 1
        self.count = self.bytes = 0
        self._key = comm.py2f()
        self._failure: BaseException | None = None

    def attempt(self, action: Callable[..., Result], *arguments: Any) -> Result | None:
        """Run local work. Its exception waits for the next `sum`, which raises it on every rank."""
        try:
            return action(*arguments)
        except (Exception, KeyboardInterrupt) as error:
            if self.alone:
                raise
            self._failure = self._failure or error
            return None

    def everywhere(self, action: Callable[..., Result], *arguments: Any) -> Result:
        """Run local work on every rank, and raise on all of them if it failed on any."""
        result = self.attempt(action, *arguments)
        self.sum()
        return result  # type: ignore[return-value]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error on one rank, anywhere within, is raised on all.

        That rank goes to the `sum` at the end, which the others meet in their next `sum` or `roll_call`.
        """
        if self.alone or self._key in _watched:
            yield
            return
        _watched[self._key] = None
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            self._failure = error
        finally:
            try:
                self.sum()
            finally:
                del _watched[self._key]

    def roll_call(self) -> None:
        """Ahead of any other collective call. Outside `failing_together` it costs nothing."""
        if self._key in _watched:
            self.sum()

    def sum(self, *values: Any) -> list[Any]:
        """Sum scalars over the ranks in one reduction."""
        if self.alone:
            self._note(8 * len(values) + 8)
            return list(values)
        buffer = np.array([*values, 0.0])
        if self._key not in _watched:
            return list(self._allreduce(buffer).tolist())
        if (failure := _watched[self._key]) is not None:
            self._failure = None
            raise failure
        # All these sums have one length and type, so that a rank that has failed can join any of them.
        padded = np.zeros(2 * MOST_SUMS + 1)
        sums = padded[:-1].view(complex if buffer.dtype.kind == "c" else float)
        sums[: len(values)] = values
        self._allreduce(padded)
        return list(sums[: len(values)].tolist())

    def sum_arrays(self, *arrays: Any) -> Array:
        """Join one-dimensional arrays and sum them over the ranks in one reduction."""
        buffer = np.concatenate([*arrays, [0.0]])
        self.roll_call()
        return self._allreduce(buffer)

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and the greatest of all ranks' values."""
        bounds = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)], float)
        self._note(bounds.nbytes)
        self.roll_call()
        self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return -bounds[0], bounds[1]

    def _allreduce(self, buffer: Array) -> Array:
        self._note(buffer.nbytes)
        if not self.alone:
            buffer[-1] = self._failure is not None
            self.comm.Allreduce(MPI.IN_PLACE, buffer)
            if buffer[-1]:
                try:
                    raise self._shared_failure()
                finally:
                    self._failure = None
        return buffer[:-1]

    def _shared_failure(self) -> BaseException:
        own = self._failure
        first = self.comm.allreduce(self.comm.rank if own else self.comm.size, MPI.MIN)
        shared: BaseException = self.comm.bcast(own and _portable(own), first)
        if self._key in _watched:
            _watched[self._key] = own or shared
        return own or shared

    def sum_to_root(self, matrix: Array) -> Array:
        """The sum over the ranks, valid on rank 0 only."""
        self._note(matrix.nbytes)
        total = np.ascontiguousarray(matrix)
        self.roll_call()
        if not self.alone:
            self.comm.Reduce(*((MPI.IN_PLACE, total) if self.is_root else (total, None)))
        return total

    def on_root(self, action: Callable[..., Result], *arguments: Any) -> Result:
        """Run on rank 0; give every rank its result or its exception. It pickles, so it is not for solves."""
        result = self.everywhere(lambda: action(*arguments) if self.is_root else None)
        if self.alone:
            return result  # type: ignore[return-value]
        message = self.comm.bcast(pickle.dumps(result) if self.is_root else None)
        self._note(len(message))
        return pickle.loads(message)  # type: ignore[no-any-return]

    def arrays_from_root(self, action: Callable[..., Sequence[Array]], *arguments: Any) -> Sequence[Array]:
        """As `on_root`, without pickling, for up to MOST_ARRAYS vectors and matrices."""
        arrays = self.everywhere(lambda: action(*arguments) if self.is_root else ())
        if self.alone:
            return arrays
        header = np.zeros((MOST_ARRAYS, 4), np.int64)
        for row, each in zip(header, arrays):
            row[:] = ord(each.dtype.char), each.ndim, *(*each.shape, 1)[:2]
        self.comm.Bcast(header)
        kinds = [(np.dtype(chr(code)), shape[:rank]) for code, rank, *shape in header.tolist() if code]
        ends = np.cumsum([kind.itemsize * math.prod(shape) for kind, shape in kinds])
        message = np.frombuffer(
            bytearray(b"".join(each.tobytes() for each in arrays) or int(ends[-1])), np.uint8
        )
        self.comm.Bcast(message)
        self._note(header.nbytes + message.nbytes)
        return [
            part.view(kind).reshape(shape).copy()
            for part, (kind, shape) in zip(np.split(message, ends), kinds)
        ]

    def ranges(self, count: int) -> Array:
        """Where each rank's items begin, and their total. It grows with the ranks, so do not keep it."""
        counts = np.zeros(self.comm.size + 1, np.int64)
        self.roll_call()
        self.comm.Allgather(np.array([count], np.int64), counts[1:])
        return np.cumsum(counts)

    def offset(self, count: int) -> int:
        """The items on the ranks before this one."""
        total = np.array([count], np.int64)
        self.roll_call()
        self.comm.Scan(MPI.IN_PLACE, total)
        return int(total[0]) - count

    def _note(self, size: int) -> None:
        self.count += 1
        self.bytes += size


def roll_call(comm: PETSc.Comm) -> None:
    """Ahead of a collective call of PETSc's: see `Collectives.failing_together`."""
    if _watched:
        Collectives(comm.tompi4py()).roll_call()
