"""Coordinates give RecycledGAMG the exact rigid-body modes, which it would else recover from the matrix."""

from common import POINTS, PETSc, configured, distributed, load, race, stiffness, vector

from petsc_podrecycle import options

matrices = [distributed(stiffness(step)) for step in range(6)]
first, last = matrices[0].getOwnershipRange()


def run(has_coordinates):
    ksp = configured(PETSc.KSP().create(), options(multigrid="recycled", ksp_rtol=1e-7))
    if has_coordinates:
        ksp.getPC().setCoordinates(POINTS[first // 3 : last // 3])  # a row for each of this rank's nodes
    for step, matrix in enumerate(matrices):
        ksp.setOperators(matrix)
        ksp.solve(rhs := vector(matrix, load(step)), solution := rhs.duplicate())
    return solution.array


run(False)  # so that neither side pays for the imports
race("With coordinates", lambda: run(False), lambda: run(True))
