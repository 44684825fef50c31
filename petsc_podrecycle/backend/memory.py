"""Memory as the operating system counts it: the node's, that of the control groups, and `ulimit`."""

from __future__ import annotations

import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from mpi4py import MPI

from .collectives import Collectives

# The files with a group's limits and its use, by the type of its file system. Above memory.high Linux stalls
# the job, and Slurm puts the allocation there.
GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.high", "memory.current"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes"),
}
# Where Open MPI, Hydra, MVAPICH and Cray's launcher give the number of ranks on this node.
RANKS_ON_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)
PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}


def _text(path: str | PurePosixPath) -> str:
    try:
        return os.fsdecode(Path(path).read_bytes())
    except OSError:
        return ""


def _number(text: str, name: str = "") -> int | None:
    """The one behind `name` at the start of a line."""
    found = re.search(rf"^{name}:?\s*(\d+)", text, re.MULTILINE)
    return int(found[1]) if found else None


def _own_groups() -> Iterator[tuple[PurePosixPath, str]]:
    """The folder and the type of this process's memory group, and of each one above it."""
    paths = {}
    for line in _text("/proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .*- (cgroup2?) \S+ (\S+)", _text("/proc/self/mountinfo"), re.M
    )
    for root, folder, kind, options in mounts:
        if kind in paths and (kind == "cgroup2" or "memory" in options.split(",")):
            own = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else PurePosixPath()
            yield from ((folder / group, kind) for group in (own, *own.parents))


def _group_limits() -> Iterator[tuple[int, int]]:
    """Each limit, and what is left of it. The kernel drops cached files before it ends a job."""
    for folder, kind in _own_groups():
        *limits, used = (_number(_text(folder / name)) for name in GROUP_FILES[kind])
        if (limit := min((each for each in limits if each is not None), default=None)) is not None:
            counts, whole = _text(folder / "memory.stat"), "total_" * (kind == "cgroup")
            cached = sum(_number(counts, f"{whole}{state}_file") or 0 for state in ("active", "inactive"))
            yield limit, limit - max(0, (used or 0) - cached)


def node_memory() -> int:
    """The most bytes that the job can ever have on this node."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed, *(limit for limit, _ in _group_limits())])


def _free_on_node() -> float:
    kilobytes = _number(_text("/proc/meminfo"), "MemAvailable")
    available = node_memory() if kilobytes is None else 1024 * kilobytes
    return min([available, *(left for _, left in _group_limits())])


def _free_in_process() -> float:
    status, free = _text("/proc/self/status"), math.inf
    for kind, name in PROCESS_LIMITS.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - 1024 * (_number(status, name) or 0))
    return free


def _ranks_on_node() -> int:
    """Of the whole job. Those outside our communicator cannot be asked, so the launcher must tell."""
    for name in RANKS_ON_NODE:
        if count := _number(os.environ.get(name, "")):
            return count
    # Slurm lists the tasks of all nodes, as in "2(x3),1", and they need not be even.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    tasks = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    node = _number(os.environ.get("SLURM_NODEID", ""))
    if node is not None and node < len(tasks):
        return tasks[node]
    return max(tasks, default=min(MPI.COMM_WORLD.size, os.cpu_count() or 1))


def sum_on_node(value: float, collectives: Collectives) -> tuple[float, int]:
    """The sum over the communicator's ranks on this node, and their number. Collective."""
    collectives.roll_call()
    node = collectives.comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        return Collectives(node).sum(value)[0], node.size
    finally:
        node.Free()


def has_room(own_bytes: float, share: float, collectives: Collectives) -> bool:
    """Would each rank's bytes fit into this share of what is free? Collective.

    Ranks with solvers of their own all look at the same moment, so each may claim only an equal part.
    """
    needed, ranks = sum_on_node(own_bytes, collectives)
    free = _free_on_node() * ranks / max(ranks, _ranks_on_node())
    return not collectives.sum(needed > share * free or own_bytes > share * _free_in_process())[0]
