"""What `podrecycle doctor` runs in a child process, since a broken stack tends to crash."""

from __future__ import annotations

import json
import os
import sys
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import threadpool_info

from .. import PODRecycle, RecycledGAMG
from ..preconditioner.recycled import multigrid_of
from ..truncation.eigensolvers import eigensolver_named

SIZE = 400


def _solve_twice() -> tuple[list[int], float, list[str]]:
    matrix = PETSc.Mat().createAIJ(SIZE, nnz=(3, 2))
    for row in range(*matrix.getOwnershipRange()):
        for column in range(max(0, row - 1), min(SIZE, row + 2)):
            matrix[row, column] = 2.01 if row == column else -1.0
    matrix.assemble()
    solution, rhs = matrix.createVecs()
    rhs.set(1.0)
    ksp = PETSc.KSP().createPython(PODRecycle())
    ksp.setOperators(matrix)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(RecycledGAMG(factor="never"))
    iterations = []
    for _ in range(2):
        ksp.solve(rhs, solution)
        iterations.append(ksp.getIterationNumber())
    multigrid = multigrid_of(ksp.getPC())
    path = multigrid.view() if multigrid else []
    ksp.destroy()
    return iterations, (rhs - matrix * solution).norm() / rhs.norm(), path


def _facts() -> dict[str, Any]:
    iterations, residual, path = _solve_twice()
    has_slepc = eigensolver_named(None).name == "slepc"
    return {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "scalar": np.dtype(PETSc.ScalarType).name,
        "index": np.dtype(PETSc.IntType).name,
        "slepc": sys.modules["slepc4py"].__version__ if has_slepc else None,
        "numpy": np.__version__,
        "mpi": " ".join(MPI.Get_library_version().replace("\0", "").splitlines()[0].split(",")[0].split()),
        "blas": {
            os.path.basename(e["filepath"]): e["num_threads"]
            for e in threadpool_info()
            if e["user_api"] == "blas"
        },
        "ranks": [MPI.COMM_WORLD.size, PETSc.COMM_WORLD.size],
        "multigrid": "; ".join(path[::3]),  # the cycle, and its coarsest level
        "iterations": iterations,
        "residual": residual,
        "paths": [
            os.path.dirname(os.path.dirname(sys.modules[name].__file__ or ""))
            for name in ("petsc_podrecycle", "petsc4py", "slepc4py", "mpi4py", "numpy")
            if name in sys.modules
        ],
    }


if __name__ == "__main__":
    facts = _facts()
    if MPI.COMM_WORLD.rank == 0:
        print("FACTS " + json.dumps(facts))
