"""The header of a PETSc binary file. PETSc trusts it, and hangs or exhausts memory if it lies."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

CLASS_IDS = {"matrix": 1211216, "vector": 1211214}
DENSE = -1  # in place of the number of nonzeros


@dataclass(frozen=True)
class Header:
    rows: int
    columns: int
    entries: int
    is_dense: bool
    index: np.dtype  # type: ignore[type-arg]
    scalar: np.dtype  # type: ignore[type-arg]
    length: int  # of the header, in bytes

    @property
    def is_native(self) -> bool:
        return (self.index.name, self.scalar.name) == (
            np.dtype(PETSc.IntType).name,
            np.dtype(PETSc.ScalarType).name,
        )


def read_header(path: str, kind: str) -> Header:
    """Of the first object in the file, a "matrix" or a "vector". The file's length must bear it out."""
    try:
        size = os.path.getsize(path)
        with open(path, "rb") as file:
            start = file.read(32).ljust(32, b"\0")
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    for index in map(np.dtype, (">i4", ">i8")):
        class_id, rows, columns, entries = np.frombuffer(start, index, 4).tolist()
        if class_id == CLASS_IDS[kind]:
            break
    else:
        raise ValueError(f"{path}: not a PETSc binary {kind}")
    length = index.itemsize * (4 if kind == "matrix" else 2)
    columns, entries = (columns, entries) if kind == "matrix" else (1, DENSE)
    is_dense = entries == DENSE
    entries = rows * columns if is_dense else entries
    values_start = length + (0 if is_dense else index.itemsize * (rows + entries))
    if min(rows, columns, entries) < 0 or size < values_start + 8 * entries:
        raise ValueError(
            f"{path}: cut off or damaged: its header claims {rows} x {columns} with {entries} entries, "
            f"but it has {size} bytes"
        )
    # The format does not say whether it is complex. More objects may follow, each led by a class id.
    with open(path, "rb") as file:
        file.seek(values_start + 8 * entries)
        following = np.frombuffer(file.read(8).ljust(8, b"\0"), index, 1)[0]
    is_complex = entries > 0 and size >= values_start + 16 * entries and following not in CLASS_IDS.values()
    return Header(rows, columns, entries, is_dense, index, np.dtype(">c16" if is_complex else ">f8"), length)
