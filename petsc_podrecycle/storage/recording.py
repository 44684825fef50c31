"""Write the systems of a running program into a folder that `podrecycle compare` replays."""

from __future__ import annotations

import filecmp
import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from ..backend import capi, csr
from ..backend.collectives import Collectives
from ..backend.owned import owned

NORMS = ("none", "preconditioned", "unpreconditioned", "natural")  # in the order of KSPNormType
# How the options of a PC and of its inner solvers begin.
PC_OPTIONS = ("pc_", "mg_", "sub_", "redundant_", "fieldsplit_", "mat_coarsen_", "mat_mumps_", "mat_cholmod_")

# (folder, stem) -> the version of the object last written, if it has one, and its file
_written: dict[tuple[str, str], tuple[object, str]] = {}


def _claim_number(folder: str) -> int:
    """One past every number in the folder, so that nothing is overwritten."""
    try:
        os.makedirs(folder, exist_ok=True)
        taken = [re.search(r"(\d+)\.", name) for name in os.listdir(folder)]
        number = 1 + max((int(match[1]) for match in taken if match), default=-1)
        while True:
            try:
                Path(folder, f"system_{number:03d}.json").touch(exist_ok=False)
                return number
            except FileExistsError:  # another solver was quicker
                number += 1
    except OSError as error:
        raise OSError(f"-ksp_podrecycle_record: cannot write to {folder}: {error.strerror}") from None


def _drop_if_repeated(folder: str, name: str, earlier: str | None) -> str:
    path = Path(folder, name)
    if earlier is None or not Path(folder, earlier).exists():
        return name
    if not filecmp.cmp(path, Path(folder, earlier), shallow=False):
        return name
    path.unlink()
    return earlier


class _Recording:
    def __init__(self, folder: str, comm: PETSc.Comm) -> None:
        self.folder, self.comm, self.collectives = os.path.abspath(folder), comm, Collectives(comm.tompi4py())
        self.number = self.collectives.on_root(_claim_number, self.folder)

    def write(self, stem: str, items: Sequence[Any]) -> str:
        name = f"{stem}_{self.number:03d}.dat"
        with owned(capi.open_binary(os.path.join(self.folder, name), "w", self.comm)) as viewer:
            for item in items:
                item.view(viewer)
        return name

    def write_once(self, stem: str, items: Sequence[Any], version: object = None) -> str:
        """Return the name of the last such file instead, if it has the same contents."""
        earlier = _written.get((self.folder, stem), (None, None))[1]
        name = self.collectives.on_root(_drop_if_repeated, self.folder, self.write(stem, items), earlier)
        _written[self.folder, stem] = version, name
        return name

    def matrix(self, stem: str, matrix: PETSc.Mat, transposed: bool) -> str:
        version = (capi.version_of(matrix), transposed) if capi.is_tracked(matrix) else None
        known, name = _written.get((self.folder, stem), (None, ""))
        if not self.collectives.sum(
            version is None or version != known or not Path(self.folder, name).exists()
        )[0]:
            return name
        with ExitStack() as cleanup:
            if matrix.getType() not in ("seqaij", "mpiaij"):
                matrix = cleanup.enter_context(owned(csr.aij_copy(matrix)))
            if transposed:
                matrix = cleanup.enter_context(owned(matrix.transpose(PETSc.Mat())))
            return self.write_once(stem, [matrix], version)

    def null_space(self, stem: str, null_space: PETSc.NullSpace) -> dict[str, Any] | None:
        if not null_space.handle:
            return None
        with owned(null_space), ExitStack() as cleanup:
            vectors = [cleanup.enter_context(owned(vector)) for vector in null_space.getVecs()]
            file = self.write_once(stem, vectors) if vectors else None
            return {"constant": null_space.hasConstant(), "vectors": len(vectors), "file": file}


def _type_of_pc(ksp: PETSc.KSP) -> dict[str, str]:
    with owned(ksp.getPC()) as pc:
        if pc.getType() != "python":
            return {"pc_type": pc.getType()}
        kind = type(pc.getPythonContext())
        return {"pc_type": "python", "pc_python_type": f"{kind.__module__}.{kind.__name__}"}


def record_system(
    folder: str,
    ksp: PETSc.KSP,
    matrix: PETSc.Mat,
    pmat: PETSc.Mat,
    rhs: PETSc.Vec,
    guess: PETSc.Vec,
    transposed: bool,
    pc_options: Mapping[str, str],
    reuses_pc: bool,
) -> None:
    for kind in (matrix.getType(), pmat.getType()):
        if kind in ("python", "shell", "mffd", "schurcomplement"):
            raise ValueError(f"-ksp_podrecycle_record needs assembled matrices, not one of type {kind}")
    recording = _Recording(folder, ksp.getComm())
    description = {
        "version": 1,
        "matrix": recording.matrix("A", matrix, transposed),
        "preconditioning_matrix": None if pmat == matrix else recording.matrix("P", pmat, transposed),
        "block_size": pmat.getBlockSize(),
        "near_null_space": recording.null_space("nearnull", pmat.getNearNullSpace()),
        "null_space": recording.null_space("null", matrix.getNullSpace()),
        "guess": recording.write("guess", [guess]) if ksp.getInitialGuessNonzero() else None,
        "tolerances": dict(zip(("rtol", "atol", "divtol", "max_it"), ksp.getTolerances())),
        "norm_type": NORMS[ksp.getNormType()],
        "pc_options": {**pc_options, **_type_of_pc(ksp)},
        "reuses_pc": reuses_pc,
    }
    recording.write("rhs", [rhs])
    # Written last: an empty description marks a system whose recording was cut short.
    path = Path(recording.folder, f"system_{recording.number:03d}.json")
    recording.collectives.on_root(path.write_text, json.dumps(description, indent=1))
