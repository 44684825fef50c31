"""The lowest vibration modes by SLEPc, whose solves with one matrix go to this solver or a direct one."""

import scipy.sparse as sp
from common import DIRECT, at_gauss_points, configured, distributed, race, stiffness
from slepc4py import SLEPc

from petsc_podrecycle import options

shapes = at_gauss_points()
pencil = distributed(stiffness()), distributed(sp.kron(shapes.T @ shapes, sp.eye(3)))


def run(linear_solver):
    eps = SLEPc.EPS().create()
    eps.setOperators(*pencil)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    outer = {"eps_nev": 10, "eps_target": 0, "eps_tol": 1e-7, "st_type": "sinvert"}
    configured(eps, outer | {f"st_{name}": value for name, value in linear_solver.items()}).solve()
    return [eps.getEigenvalue(number).real for number in range(10)]


# The linear solves must be more exact than the eigenvalues.
race("Shift-and-invert", lambda: run(DIRECT), lambda: run(options(multigrid="recycled", ksp_rtol=1e-9)))
