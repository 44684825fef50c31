"""Collective operations that keep all ranks on the same branch, also when one of them fails."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .arrays import Array

Result = TypeVar("Result")
MOST_ARRAYS = 4
MOST_SUMS = 8  # in one call of `sum` within `failing_together`
MOST_RIDERS = 16  # real numbers that go with it
FIRST_BYTES = 8192  # of the root's arrays, which go with their shapes


class Later:
    """Values that ride with the next reduction. A call gives the result, and reduces if none has come."""

    def __init__(self, values: Sequence[Any], queue: Callable[[], list[Later]], reduce: Callable[[], object]):
        self.values, self.result = values, list[Any]()
        self._queue, self._reduce = queue, reduce
        queue().append(self)

    def __call__(self) -> list[Any]:
        if not self.result:
            if self not in (queue := self._queue()):
                queue.append(self)
            self._reduce()
        return self.result


@dataclass
class _Waiting:
    """For the next reduction of each kind. `failure` is the error that all ranks know of."""

    sums: list[Later] = field(default_factory=list)
    maxima: list[Later] = field(default_factory=list)
    failure: BaseException | None = None


_watched: dict[int, _Waiting] = {}  # for each communicator within `failing_together`


def _boarded(queue: list[Later]) -> tuple[list[Later], list[Any]]:
    """Empties the queue. Returns the riders and their values."""
    riders = queue[:]
    queue.clear()
    return riders, [value for each in riders for value in each.values]


def _delivered(riders: list[Later], results: list[Any]) -> list[Any]:
    """Returns what follows the riders' results."""
    for each in riders:
        each.result, results = results[: len(each.values)], results[len(each.values) :]
    return results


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
        self._waiting = _Waiting()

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
        _watched[self._key] = _Waiting()
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            self._failure = error
        finally:
            try:
                self.sum()
            finally:
                # Its traceback leads back here, and each rank would collect that cycle at another time.
                _watched.pop(self._key).failure = None

    def roll_call(self) -> None:
        """Ahead of any other collective call. Outside `failing_together` it costs nothing."""
        if self._key in _watched:
            self.sum()

    def _queues(self) -> _Waiting:
        return _watched.get(self._key, self._waiting)

    def later(self, *values: Any) -> Callable[[], list[Any]]:
        """As `sum` of real numbers, but it rides with the next one. The function gives the result."""
        if self.alone:
            return lambda: list(values)
        watch = _watched.get(self._key)
        if watch and sum(len(each.values) for each in watch.sums) + len(values) > MOST_RIDERS:
            self.sum()
        return Later(values, lambda: self._queues().sums, self.sum)

    def later_extremes(self, values: Array) -> Callable[[], tuple[Any, Any]]:
        """As `extremes`, but it rides with the next `greatest` or `extremes`."""
        own = [-float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))]
        bounds = (lambda: own) if self.alone else Later(own, lambda: self._queues().maxima, self.greatest)
        return lambda: (-np.float64(bounds()[0]), np.float64(bounds()[1]))

    def sum(self, *values: Any) -> list[Any]:
        """Sum scalars over the ranks in one reduction."""
        if self.alone:
            self._note(8 * len(values) + 8)
            return list(values)
        if (watch := _watched.get(self._key)) is None:
            if self._waiting.sums:
                return list(self.sum_arrays(values).tolist())
            return list(self._allreduce(np.array([*values, 0.0])).tolist())
        if watch.failure is not None:
            self._failure = None
            raise watch.failure
        # All these sums have one length and type, so that a rank that has failed can join any of them.
        padded, (riders, riding) = np.zeros(MOST_RIDERS + 2 * MOST_SUMS + 1), _boarded(watch.sums)
        sums = padded[MOST_RIDERS:-1].view(complex if np.array(values).dtype.kind == "c" else float)
        sums[: len(values)], padded[:MOST_RIDERS][: len(riding)] = values, riding
        _delivered(riders, self._allreduce(padded)[: len(riding)].tolist())
        return list(sums[: len(values)].tolist())

    def sum_arrays(self, *arrays: Any) -> Array:
        """Join one-dimensional arrays and sum them over the ranks in one reduction."""
        self.roll_call()
        if not self._waiting.sums:
            return self._allreduce(np.concatenate([*arrays, [0.0]]))
        riders, riding = _boarded(self._waiting.sums)
        summed = self._allreduce(np.concatenate([riding, *arrays, [0.0]]))
        _delivered(riders, summed[: len(riding)].real.tolist())
        return summed[len(riding) :]

    def greatest(self, *values: Any) -> list[float]:
        """Of each value over the ranks, in one reduction."""
        self.roll_call()
        riders, riding = _boarded(self._queues().maxima)
        bounds = np.array([*riding, *values], float)
        self._note(bounds.nbytes)
        if not self.alone:
            self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return _delivered(riders, bounds.tolist())

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and the greatest of all ranks' values."""
        return self.later_extremes(values)()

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
            _watched[self._key].failure = own or shared
        return own or shared

    def sum_to_root(self, matrix: Array) -> Array:
        """The sum over the ranks, valid on rank 0 only."""
        self._note(matrix.nbytes)
        total = np.ascontiguousarray(matrix)
        self.roll_call()
        if not self.alone:
            self.comm.Reduce(*((MPI.IN_PLACE, total) if self.is_root else (total, None)))
        return total

    def gather(self, item: Any) -> list[Any]:
        """Each rank's, on rank 0. It pickles and grows with the ranks, so it is not for solves."""
        self.roll_call()
        return self.comm.gather(item) or []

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
        if self.alone:
            return action(*arguments)
        arrays = (self.attempt(action, *arguments) if self.is_root else None) or ()
        self.roll_call()
        header = np.zeros((MOST_ARRAYS, 4), np.int64)  # it stays empty if the root has failed
        for row, each in zip(header, arrays):
            row[:] = ord(each.dtype.char), each.ndim, *(*each.shape, 1)[:2]
        message = bytearray(b"".join(each.tobytes() for each in (header, *arrays)).ljust(FIRST_BYTES))
        self.comm.Bcast(memoryview(message)[:FIRST_BYTES])
        rows = np.frombuffer(message[: header.nbytes], np.int64).reshape(header.shape).tolist()
        if not (kinds := [(np.dtype(chr(code)), shape[:rank]) for code, rank, *shape in rows if code]):
            self.sum()  # which raises the root's error
        starts = [
            *accumulate((kind.itemsize * math.prod(shape) for kind, shape in kinds), initial=header.nbytes)
        ]
        if starts[-1] > FIRST_BYTES:
            message = message.ljust(starts[-1])
            self.comm.Bcast(memoryview(message)[FIRST_BYTES:])
        self._note(len(message))
        return [
            np.frombuffer(message[start:end], kind).reshape(shape)
            for start, end, (kind, shape) in zip(starts, starts[1:], kinds)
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
