"""The time that a solve would take with a core for each rank, from the traces of mpi_trace.c."""

from __future__ import annotations

import ctypes
import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

SEND, RECEIVE, ENTER, LEAVE, END = range(5)  # as in mpi_trace.c
# Assumed for the network: seconds for a hop, seconds at each end of a message, and bytes a second.
LATENCY, OVERHEAD, BANDWIDTH = 2e-6, 5e-7, 1e9


class Path(NamedTuple):
    """`chain` counts the messages that must follow each other. `imbalance` is of the CPU time outside MPI."""

    seconds: float
    chain: int
    collectives: int
    imbalance: float


def traced(action: Callable[[], object]) -> np.ndarray:
    """This rank's events within it, a row for each. The library must have been preloaded."""
    library = ctypes.CDLL(None)
    library.start_trace()
    action()
    library.stop_trace()
    count = ctypes.c_long.in_dll(library, "count").value
    return np.array((ctypes.c_double * (6 * count)).in_dll(library, "events")).reshape(count, 6)


def critical_path(traces: Sequence[np.ndarray]) -> Path:
    """All ranks ran on one machine, so the wall clock puts each cause before its effect."""
    ranks = len(traces)
    events = np.vstack([np.column_stack([trace, np.full(len(trace), k)]) for k, trace in enumerate(traces)])
    clocks, chains, works, passed = [0.0] * ranks, [0] * ranks, [0.0] * ranks, [0] * ranks
    in_flight: dict[tuple[int, int, float], deque[tuple[float, int]]] = defaultdict(deque)
    entered: dict[int, tuple[float, int]] = defaultdict(lambda: (0.0, 0))  # the latest, by collective
    for _, work, kind, peer, tag, size, rank in events[np.argsort(events[:, 0], kind="stable")].tolist():
        rank, peer = int(rank), int(peer)
        clock, chain, works[rank] = clocks[rank] + work - works[rank], chains[rank], work
        if kind == SEND:
            in_flight[rank, peer, tag].append((clock + OVERHEAD + LATENCY, chain + 1))
            clock += OVERHEAD + size / BANDWIDTH
        elif kind == RECEIVE and (waiting := in_flight[peer, rank, tag]):
            arrival, length = waiting.popleft()
            clock, chain = max(clock, arrival) + OVERHEAD + size / BANDWIDTH, max(chain, length)
        elif kind in (ENTER, LEAVE) and peer:
            latest, length = entered[passed[rank]]
            clock, chain = entered[passed[rank]] = max(clock, latest), max(chain, length)
            if kind == LEAVE:
                clock, passed[rank] = clock + math.log2(ranks) * (LATENCY + 2 * OVERHEAD), passed[rank] + 1
        clocks[rank], chains[rank] = clock, chain
    collectives = max(np.count_nonzero(trace[:, 2] == ENTER) for trace in traces)
    return Path(max(clocks), max(chains), collectives, max(works) * ranks / sum(works))
