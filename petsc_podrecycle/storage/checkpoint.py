"""The file format of a recycled space, version 1. Every release must open tests/data/space-v1.pod.

The file has three parts:

1. The columns of Y as PETSc binary Vecs, written and read with MPI-IO.
2. A description, as JSON in UTF-8.
3. A big-endian footer of 54 bytes: the SHA-256 of the description (32), its length (8), the version (4)
   and PODRECYCLE (10).

The description has these keys:

- `rows`, `scalar`, `index`: n, and NumPy's names for PETSc's types.
- `is_direct`: for each column, whether it is in W.
- `history`, `slowness`: earlier solutions in the coordinates of Y, and YᴴMY. Each has a `shape`, and
  row-major `real` and `imag`.
- `truncations`, `solves_since_truncation`, `last_growth`: counters.
- `experience`: the running figures of the preset auto.
- `checksum`: number the 64-bit words of Y from 1, column by column. It is the sum modulo 2⁶⁴ of SplitMix64's
  finaliser of word + number × 0x9E3779B97F4A7C15. A sum does not depend on who holds which rows.
"""

from __future__ import annotations

import hashlib
import json
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend import capi
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.layout import Layout
from ..backend.owned import owned
from ..space.block import Block
from ..space.recycled import COUNTERS, RecycledSpace

VERSION = 1
MAGIC = b"PODRECYCLE"
FOOTER = struct.Struct(f">32sQI{len(MAGIC)}s")  # SHA-256 and length of the description, version, magic
SCALAR, INDEX = np.dtype(PETSc.ScalarType), np.dtype(PETSc.IntType)

Description = dict[str, Any]


def _checksum(entries: Array, first_position: int) -> int:
    """Σ mix(word + position · φ) mod 2⁶⁴. A sum, so it does not depend on who holds which rows."""
    words = np.ascontiguousarray(entries, np.result_type(entries, np.float64)).view(np.uint64)
    first = first_position * (2 if np.iscomplexobj(entries) else 1)
    mixed = words + np.arange(first + 1, first + 1 + len(words), dtype=np.uint64) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # SplitMix64
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(multiplier)
    return int(mixed.sum())


def _each_column(
    path: str, mode: str, rows: tuple[int, int], count: int, comm: PETSc.Comm, visit: Callable[..., None]
) -> int:
    """Call visit(index, vector, viewer) for each column, and return the checksum of what it leaves."""
    collectives, total = Collectives(comm.tompi4py()), 0
    with owned(PETSc.Vec().createMPI(rows, comm=comm)) as vector:
        with owned(capi.open_binary(path, mode, comm, parallel=True)) as viewer:
            for index in range(count):
                collectives.everywhere(visit, index, vector, viewer)
                total += _checksum(vector.array_r, index * rows[1] + vector.getOwnershipRange()[0])
    return int(collectives.comm.allreduce(total) % 2**64)


def _vector_bytes(rows: int, count: int) -> int:
    return count * (2 * INDEX.itemsize + rows * SCALAR.itemsize)


def _encoded(matrix: Array) -> Description:
    return {
        "shape": matrix.shape,
        "real": matrix.real.ravel().tolist(),
        "imag": matrix.imag.ravel().tolist() if np.iscomplexobj(matrix) else None,
    }


def _decoded(entry: Description) -> Array:
    values = np.array(entry["real"], SCALAR)
    if entry["imag"] is not None:
        values += 1j * np.array(entry["imag"])
    return values.reshape(entry["shape"])


def _reserve(path: str, size: int) -> None:
    # A full disk must show here, on one rank, and not in the middle of a collective write.
    with open(path, "wb") as file:
        if size and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


def _append_description(path: str, description: Description) -> None:
    text = json.dumps(description).encode()
    with open(path, "ab") as file:
        file.write(text + FOOTER.pack(hashlib.sha256(text).digest(), len(text), VERSION, MAGIC))
        file.flush()
        os.fsync(file.fileno())


def _replace(partial: str, path: str) -> None:
    os.replace(partial, path)
    folder = os.open(os.path.dirname(path), os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot sync a folder
            os.fsync(folder)
    finally:
        os.close(folder)


def save(space: RecycledSpace, path: str, comm: PETSc.Comm) -> None:
    """Write beside `path`, read that back, and only then rename it over `path`."""
    collectives, target = Collectives(comm.tompi4py()), os.path.realpath(path)
    partial, rows = target + ".partial", (len(space.basis), space.layout.size)

    def write(index: int, vector: PETSc.Vec, viewer: PETSc.Viewer) -> None:
        vector.array[:] = space.basis[:, index]
        vector.view(viewer)

    try:
        collectives.on_root(_reserve, partial, _vector_bytes(rows[1], space.size))
        description = {
            "checksum": _each_column(partial, "w", rows, space.size, comm, write),
            "rows": rows[1],
            "scalar": SCALAR.name,
            "index": INDEX.name,
            "is_direct": space.is_direct.tolist(),
            "history": _encoded(space.history),
            "slowness": _encoded(space.pc_gram),
            "experience": space.payoff,
            **{name: getattr(space, name) for name in COUNTERS},
        }
        collectives.on_root(_append_description, partial, description)
        verify(partial, comm)
        collectives.on_root(_replace, partial, target)
    except (OSError, ValueError, PETSc.Error) as error:
        if collectives.is_root:
            with suppress(OSError):
                os.remove(partial)
        raise OSError(f"cannot save the recycled space to {path}, which is unchanged: {error}") from None


def _read_description(path: str) -> Description:
    try:
        file = open(path, "rb")
    except OSError as error:
        raise type(error)(f"cannot load a recycled space from {path}: {error.strerror}") from None
    with file:
        end = file.seek(0, os.SEEK_END) - FOOTER.size
        file.seek(max(0, end))
        digest, length, version, magic = FOOTER.unpack(file.read().ljust(FOOTER.size))
        if magic != MAGIC or end < 0:
            raise ValueError(f"{path} is not a saved recycled space, or is damaged or cut off")
        if version > VERSION:
            raise ValueError(f"{path} has format version {version}; this release reads up to {VERSION}")
        file.seek(max(0, end - length))
        text = file.read(min(length, end))
    if version < 1 or hashlib.sha256(text).digest() != digest:
        raise ValueError(f"{path} is damaged: the checksum of its description does not match")
    description: Description = json.loads(text)
    for kind, ours in (("scalar", SCALAR.name), ("index", INDEX.name)):
        if description[kind] != ours:
            raise ValueError(f"{path} has {kind} type {description[kind]}, but this PETSc has {ours}")
    if end - length != _vector_bytes(description["rows"], len(description["is_direct"])):
        raise ValueError(f"{path} is damaged: its length does not match its description")
    return description


def _read_vectors(path: str, description: Description, comm: PETSc.Comm, target: Array | None) -> None:
    def read(index: int, vector: PETSc.Vec, viewer: PETSc.Viewer) -> None:
        vector.load(viewer)
        if target is not None:
            target[:, index] = vector.array_r

    rows = (PETSc.DECIDE if target is None else len(target), description["rows"])
    try:
        checksum = _each_column(path, "r", rows, len(description["is_direct"]), comm, read)
    except PETSc.Error:
        raise ValueError(f"{path} is damaged: PETSc cannot read its vectors") from None
    if checksum != description["checksum"]:
        raise ValueError(f"{path} is damaged: the checksum of its vectors does not match")


def verify(path: str, comm: PETSc.Comm) -> None:
    """Raise on all ranks unless the file is whole and fits this PETSc."""
    _read_vectors(path, Collectives(comm.tompi4py()).on_root(_read_description, path), comm, None)


def load(space: RecycledSpace, path: str, layout: Layout, comm: PETSc.Comm) -> None:
    """Replace the contents of `space`, which stays as it was if the file is refused."""
    description = Collectives(comm.tompi4py()).on_root(_read_description, path)
    if description["rows"] != layout.size:
        raise ValueError(
            f"{path} holds vectors of size {description['rows']}, but the system has size {layout.size}"
        )
    is_direct = np.array(description["is_direct"], bool)
    vectors = Block(layout.local_size, len(is_direct))
    _read_vectors(path, description, comm, vectors.array)
    history, pc_gram = _decoded(description["history"]), _decoded(description["slowness"])
    space.restore(layout, vectors, is_direct, history, pc_gram, description["experience"], description)
