"""A nearly incompressible solid with a pressure: RecycledGAMG in a fieldsplit, and on the whole."""

import numpy as np
import scipy.sparse as sp
from common import (
    DIRECT,
    DIVERGENCE,
    PETSc,
    at_gauss_points,
    configured,
    distributed,
    load,
    race,
    stiffness,
    vector,
)

from petsc_podrecycle import options

shapes = at_gauss_points()
coupling, mass = shapes.T @ DIVERGENCE, shapes.T @ shapes
order = np.arange(4 * mass.shape[0]).reshape(-1, 4)  # each node has three displacements and a pressure
order = np.argsort(np.concatenate([order[:, :3].ravel(), order[:, 3]]))
systems = []
for step in range(6):
    whole = sp.bmat([[stiffness(step), coupling.T], [coupling, -0.1 * mass]], "csr")[order][:, order]
    matrix = distributed(whole, block=4)
    systems.append((matrix, vector(matrix, np.pad(load(step), (0, mass.shape[0]))[order])))

OUTER = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_norm_type": "unpreconditioned",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    "pc_fieldsplit_block_size": 4,
    "pc_fieldsplit_0_fields": "0,1,2",
    "pc_fieldsplit_1_fields": "3",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "bjacobi",
}


ONE_CYCLE = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_podrecycle.RecycledGAMG"}


def split(inner):
    return OUTER | {f"fieldsplit_0_{name}": value for name, value in inner.items()}


def run(petsc_options):
    ksp = configured(PETSc.KSP().create(), petsc_options)
    operator = systems[0][0].copy()
    for matrix, rhs in systems:
        operator.zeroEntries()
        operator.axpy(1.0, matrix)
        ksp.setOperators(operator)
        ksp.solve(rhs, solution := rhs.duplicate())
    return solution.array


race("Inside fieldsplit", lambda: run(split(DIRECT)), lambda: run(split(ONE_CYCLE)))
whole = options(multigrid="recycled", fallback=True, ksp_rtol=1e-8)
race("Without a fieldsplit", lambda: run(split(ONE_CYCLE)), lambda: run(whole))
