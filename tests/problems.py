"""Small systems that every rank knows densely, so that NumPy can be the judge."""

import ctypes
import re

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from petsc_podrecycle import PODRecycle
from petsc_podrecycle.settings import PRESETS

WORLD = MPI.COMM_WORLD
IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
ALL_PRESETS = list(PRESETS)
RECYCLING_PRESETS = [preset for preset in PRESETS if preset != "fom"]
Reason, Norm = PETSc.KSP.ConvergedReason, PETSc.KSP.NormType


def noise(random, *shape):
    values = random.standard_normal(shape)
    return values + 1j * random.standard_normal(shape) if IS_COMPLEX else values


def diffusion(side=12, time=0.0, seed=0, floating=False):
    """A weighted grid Laplacian that changes smoothly with `time`. Hermitian on a complex build."""
    random = np.random.default_rng(seed)
    step = scipy.sparse.diags([1.0, -1.0], [0, 1], (side - 1, side))
    identity = scipy.sparse.eye(side)
    gradient = scipy.sparse.vstack([scipy.sparse.kron(step, identity), scipy.sparse.kron(identity, step)])
    weights = np.exp(random.standard_normal(gradient.shape[0]) * 0.7)
    weights *= 1 + 0.3 * np.sin(time + 6 * random.random(len(weights)))
    matrix = (gradient.T @ scipy.sparse.diags(weights) @ gradient).toarray()
    if floating:
        return matrix
    matrix[np.arange(side), np.arange(side)] += 1
    phases = np.exp(1j * random.random(side * side)) if IS_COMPLEX else np.ones(side * side)
    return phases[:, None] * matrix * phases.conj()


def sequence(count=5, side=12, seed=0, pace=0.02):
    loads = noise(np.random.default_rng(seed + 1), 3, side * side)
    for time in pace * np.arange(count):
        yield diffusion(side, time, seed), loads[0] + np.sin(5 * time) * loads[1] + time**2 * loads[2]


def to_mat(dense, kind="aij", counts=None, comm=PETSc.COMM_WORLD):
    """`counts` gives each rank's number of rows."""
    rows, columns = dense.shape
    counts = [len(part) for part in np.array_split(range(rows), comm.size)] if counts is None else counts
    first, mine = sum(counts[: comm.rank]), counts[comm.rank]
    local = scipy.sparse.csr_matrix(dense[first : first + mine].astype(PETSc.ScalarType))
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    sizes = (mine, rows), (mine if rows == columns else PETSc.DECIDE, columns)
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    matrix.assemble()
    if kind == "sbaij":
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix if kind == "aij" else matrix.convert(kind, PETSc.Mat())


def refill(matrix, dense):
    local = scipy.sparse.csr_matrix(dense[slice(*matrix.getOwnershipRange())].astype(PETSc.ScalarType))
    matrix.setValuesCSR(local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    matrix.assemble()


def to_vec(matrix, values):
    vector = matrix.createVecLeft()
    vector.setArray(values[slice(*vector.getOwnershipRange())].astype(PETSc.ScalarType))
    return vector


def gathered(local, comm=WORLD):
    return np.concatenate(comm.allgather(np.array(local)))


def dense_of(matrix):
    copy = matrix.convert("dense", PETSc.Mat())  # named: in PETSc 3.21 its array does not keep it alive
    return gathered(copy.getDenseArray())


def residual(dense, rhs, solution):
    return np.linalg.norm(rhs - dense @ solution) / np.linalg.norm(rhs)


class Shell:
    """A matrix-free operator."""

    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, _, source, target):
        self.matrix.mult(source, target)

    @classmethod
    def of(cls, matrix):
        shell = PETSc.Mat().createPython(matrix.getSizes(), cls(matrix), comm=matrix.comm)
        shell.setUp()
        return shell


class CountingJacobi:
    def __init__(self):
        self.setups = self.applications = 0

    def setUp(self, pc):
        self.setups += 1
        self.diagonal = pc.getOperators()[1].getDiagonal()

    def apply(self, _, source, target):
        self.applications += 1
        target.pointwiseDivide(source, self.diagonal)


class Solver:
    """A KSP of type CG, or PODRecycle with a preset. `pc` is a type or a Python context."""

    def __init__(self, preset="auto", pc="jacobi", rtol=1e-8, comm=PETSc.COMM_WORLD, **options):
        if options.get("eigensolver") == "slepc":
            pytest.importorskip("slepc4py")
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setTolerances(rtol=rtol)
        self.ksp.getPC().setType(pc if isinstance(pc, str) else "python")
        if not isinstance(pc, str):
            self.ksp.getPC().setPythonContext(pc)
        self.ksp.setType("cg" if preset == "cg" else "python")
        if preset == "cg":
            self.ksp.setNormType(Norm.UNPRECONDITIONED)
        else:
            self.ksp.setPythonContext(PODRecycle(preset=preset, **options))

    def solve(self, matrix, rhs, guess=None, pmat=None):
        """Return the whole solution. `matrix` is a Mat or an array."""
        matrix = to_mat(matrix, comm=self.ksp.comm) if isinstance(matrix, np.ndarray) else matrix
        self.ksp.setOperators(matrix, pmat)
        self.ksp.setInitialGuessNonzero(guess is not None)
        solution = to_vec(matrix, np.full(len(rhs), 7.0) if guess is None else guess)
        self.ksp.solve(to_vec(matrix, rhs), solution)
        self.reason, self.iterations = self.ksp.getConvergedReason(), self.ksp.getIterationNumber()
        return gathered(solution.array_r, self.ksp.comm.tompi4py())

    def converges(self, dense, rhs, matrix=None, **how):
        """Assert that the true residual meets the tolerance, and return the iterations."""
        solution = self.solve(dense if matrix is None else matrix, rhs, **how)
        assert self.reason > 0
        assert residual(dense, rhs, solution) <= self.ksp.rtol * 1.0001
        return self.iterations

    def counts(self, systems):
        return [self.converges(dense, rhs) for dense, rhs in systems]

    @property
    def context(self):
        return self.ksp.getPythonContext()

    @property
    def report(self):
        return self.context.last_solve

    @property
    def space(self):
        return self.context._attached().space

    @property
    def basis(self):
        return gathered(self.space.basis)


class raises:
    """As pytest's, for an exception from a Python KSP, which current petsc4py wraps in a PETSc.Error.

    It leaves no cycle through the traceback, which each rank would collect at another time. To raise the
    cause anew would, and in Python 3.12 so would a generator.
    """

    def __init__(self, kind, match):
        self.kind, self.match = kind, match

    def __enter__(self):
        pass

    def __exit__(self, _, error, traceback):
        assert error is not None, f"no error says {self.match!r}"
        while isinstance(error, PETSc.Error) and error.__cause__:
            error = error.__cause__
        return isinstance(error, self.kind) and bool(re.search(self.match, str(error)))


def printed(capfd):
    """What rank 0 has printed."""
    ctypes.CDLL(None).fflush(None)
    return WORLD.bcast(capfd.readouterr().out)
