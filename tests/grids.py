"""Sparse model systems on a grid of squares, and runs through them that a direct solver judges."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from problems import WORLD, gathered, to_vec
from scipy.sparse.linalg import eigsh, splu

from petsc_podrecycle.clients import RECYCLED_GAMG

MULTIGRID = {**RECYCLED_GAMG, "pc_recycledgamg_factor": "never"}  # these systems are small enough to factor
# Products of linear shape functions and their derivatives over [0, 1].
MASS, STIFFNESS, MIXED = (
    np.array([[2, 1], [1, 2]]) / 6,
    np.array([[1, -1], [-1, 1]]),
    np.array([[-1, -1], [1, 1]]) / 2,
)
XX, YY, XY = np.kron(STIFFNESS, MASS), np.kron(MASS, STIFFNESS), np.kron(MIXED, MIXED.T)
LAME, SHEAR = 0.6, 0.4
PLANE_STRAIN = (
    np.kron((LAME + 2 * SHEAR) * XX + SHEAR * YY, [[1, 0], [0, 0]])
    + np.kron((LAME + 2 * SHEAR) * YY + SHEAR * XX, [[0, 0], [0, 1]])
    + np.kron(LAME * XY + SHEAR * XY.T, [[0, 1], [0, 0]])
    + np.kron(LAME * XY.T + SHEAR * XY, [[0, 0], [1, 0]])
)


class Grid:
    """Bilinear elements; the short side has length 1."""

    def __init__(self, along, across):
        nodes = np.arange((along + 1) * (across + 1)).reshape(along + 1, across + 1)
        self.size, self.spacing = nodes.size, 1 / across
        self.x, self.y = (index.ravel() / across for index in np.indices(nodes.shape))
        self.left, self.right = self.x == 0, self.x == self.x.max()
        corners = nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]
        self.cells = np.stack(corners, axis=-1).reshape(-1, 4)

    def assembled(self, element, weights=1.0):
        width = len(element) // 4
        unknowns = (width * self.cells[..., None] + np.arange(width)).reshape(len(self.cells), -1)
        rows, columns, values = np.broadcast_arrays(
            unknowns[:, :, None], unknowns[:, None, :], np.reshape(weights, (-1, 1, 1)) * element
        )
        return sp.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())))

    def diffusion(self, weights=1.0):
        return self.assembled(XX + YY, weights)

    def elasticity(self, weights=1.0):
        return self.assembled(PLANE_STRAIN, weights)

    def mass(self):
        return self.assembled(np.kron(MASS, MASS) * self.spacing**2)

    def rigid_body_modes(self):
        one, zero = np.ones(self.size), np.zeros(self.size)
        return np.array([np.column_stack(m).ravel() for m in ((one, zero), (zero, one), (-self.y, self.x))]).T

    def spot(self, angle, on_cells=False):
        """A bump that circles with the angle."""
        places = self.x / self.x.max() + 1j * self.y
        places = places[self.cells].mean(axis=1) if on_cells else places
        return np.exp(-40 * abs(places - 0.5 - 0.5j - 0.25 * np.exp(1j * angle)) ** 2)


def clamped(matrix, fixed, columns=True):
    """Unit rows at the fixed unknowns, in the same pattern."""
    entries = matrix.tocoo()
    values = np.where(
        fixed[entries.row] | (fixed[entries.col] & columns), entries.row == entries.col, entries.data
    )
    return sp.csr_matrix((values, (entries.row, entries.col)))


def tied(matrix, cells, stiffness, seed):
    """A spring in each of these cells holds a random mix of its nodes' differences, as a contact does."""
    width = 1 + (matrix.getnnz(axis=1).max() > 9)  # the unknowns of a node
    weights = np.random.default_rng(seed).standard_normal((len(cells), 4, width))
    weights -= weights.mean(axis=1, keepdims=True)
    unknowns = (width * cells[..., None] + np.arange(width)).ravel()
    gaps = sp.csr_matrix(
        (weights.ravel(), (np.arange(len(cells)).repeat(4 * width), unknowns)), (len(cells), matrix.shape[0])
    )
    return (matrix + stiffness * gaps.T @ gaps).tocsr()


def sparse_mat(matrix, into=None, block=1, modes=None, kernel=None):
    nodes = matrix.shape[0] // block
    first, last = (block * (nodes * (WORLD.rank + end) // WORLD.size) for end in (0, 1))
    rows = matrix.tocsr()[first:last].sorted_indices().astype(PETSc.ScalarType)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    if into is None:
        into = PETSc.Mat().createAIJ((rows.shape, rows.shape), bsize=block, csr=csr)
    else:
        into.setValuesCSR(*csr)
    into.assemble()
    into.setNullSpace(PETSc.NullSpace())
    for columns, attach in (modes, into.setNearNullSpace), (kernel, into.setNullSpace):
        if columns is not None:
            attach(PETSc.NullSpace().create(vectors=[to_vec(into, v) for v in np.linalg.qr(columns)[0].T]))
    return into


_prefixes = (f"run{number}_" for number in itertools.count())


def configured(solver, options):
    """The options stay in the database, since GAMG reads some when it is set up."""
    solver.setOptionsPrefix(next(_prefixes))
    for name, value in options.items():
        PETSc.Options(solver.getOptionsPrefix())[name] = value
    solver.setFromOptions()
    return solver


def exact_solution(matrix, rhs):
    return direct_solution(matrix, rhs, np.longdouble)


def direct_solution(matrix, rhs, precision):
    """LU on the equilibrated matrix, refined with residuals in this precision."""
    sizes = abs(matrix.diagonal())
    sizes += (sizes == 0) * (matrix.power(2) @ ((sizes > 0) / np.where(sizes, sizes, 1)))  # of constraints
    scales = sp.diags(sizes**-0.5)
    factor, wide = splu((scales @ matrix @ scales).tocsc()), matrix.astype(precision)
    solution = np.zeros(len(rhs), precision)
    for _ in range(4):
        solution += scales @ factor.solve(scales @ (rhs - wide @ solution).astype(float))
    return solution.astype(float)


def buckled(matrix, load):
    """A − load · λ D, for the least eigenvalue λ of D⁻¹A: indefinite if `load` exceeds 1."""
    diagonal, scales = matrix.diagonal(), sp.diags(matrix.diagonal() ** -0.5)
    least = eigsh((scales @ matrix @ scales).tocsc(), 1, sigma=0, v0=np.ones(len(diagonal)), tol=1e-3)[0][0]
    return (matrix - sp.diags(load * float(f"{least:.2e}") * diagonal)).tocsr()


def skewed(matrix, share):
    """With an antisymmetric part, in the rows that are linked to others."""
    scales = sp.diags(matrix.diagonal() ** -0.5)
    upper = sp.triu(matrix, 1).multiply(abs(scales @ matrix @ scales) > 1e-6)
    return (matrix + share * (upper - upper.T)).tocsr()


def stokes(side, is_pinned=True):
    """On a staggered grid, with all velocities ahead of all pressures, of which a pin leaves one out."""
    slopes = [sp.diags([1.0, -1.0], [0, -1], (n + 1, n)) for n in (side - 1, side)]
    short, long = (slope.T @ slope for slope in slopes)
    viscous, same = sp.block_diag([sp.kronsum(long, short), sp.kronsum(short, long)]), sp.eye(side)
    divergence = sp.hstack([sp.kron(slopes[0], same, "csr"), sp.kron(same, slopes[0], "csr")], "csr")
    divergence = divergence[int(is_pinned) :]
    return sp.bmat([[viscous, divergence.T / side], [divergence / side, None]], "csr")


@dataclass
class Run:
    """An entry for each solve. Errors are relative, in the maximum norm."""

    reasons: list = field(default_factory=list)
    iterations: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    residuals: list = field(default_factory=list)
    reports: list = field(default_factory=list)

    @property
    def notes(self):
        return [note for report in self.reports for note in report.notes]


def relative_error(solution, exact):
    return abs(solution - exact).max() / abs(exact).max()


def run_sequence(systems, options, **layout):
    """Each system is (A, b[, guess[, exact solution[, null space]]]); the guess "last" is the answer before.

    In place of the exact solution there may be a function that gives an answer's error.
    """
    ksp, run, mat, last, solution = configured(PETSc.KSP().create(), options), Run(), None, None, None
    for matrix, rhs, guess, exact, kernel in ((*system, None, None, None)[:5] for system in systems):
        if matrix is not last:
            has_pattern = last is not None and np.array_equal(last.tocsr().indices, matrix.tocsr().indices)
            mat, last = sparse_mat(matrix, mat if has_pattern else None, kernel=kernel, **layout), matrix
            ksp.setOperators(mat)
        guess = solution if isinstance(guess, str) else guess
        ksp.setInitialGuessNonzero(guess is not None)
        x = to_vec(mat, np.zeros(len(rhs)) if guess is None else guess)
        ksp.solve(to_vec(mat, rhs), x)
        solution, exact = gathered(x.array_r), exact_solution(matrix, rhs) if exact is None else exact
        run.reasons.append(ksp.getConvergedReason())
        run.iterations.append(ksp.getIterationNumber())
        run.errors.append(exact(solution) if callable(exact) else relative_error(solution, exact))
        run.residuals.append(np.linalg.norm(rhs - matrix @ solution) / np.linalg.norm(rhs))
        if ksp.getType() == "python":
            run.reports.append(ksp.getPythonContext().last_solve)
    for name in options:
        PETSc.Options(ksp.getOptionsPrefix()).delValue(name)
    ksp.destroy()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
    return run


def newton(options, loads=4):
    """The Newton steps that load steps of -Δu + u³ = f take."""
    grid = Grid(24, 24)
    stiffness, mass = clamped(grid.diffusion(), grid.left), ~grid.left * grid.spacing**2
    matrix, load = sparse_mat(stiffness), np.zeros(grid.size)

    def residual(snes, u, result):
        u = gathered(u.array_r)
        to_vec(matrix, stiffness @ u + mass * (u**3 - load)).copy(result)

    def jacobian(snes, u, operator, assembled):
        sparse_mat(stiffness + sp.diags(3 * mass * gathered(u.array_r) ** 2), assembled)
        operator.assemble()

    snes, (u, work), steps = PETSc.SNES().create(), matrix.createVecs(), 0
    snes.setFunction(residual, work)
    snes.setJacobian(jacobian, matrix)
    configured(snes, options)
    for step in range(loads):
        load[:] = 300 * (1 + step) * grid.spot(0.1 * step)
        snes.solve(None, u)
        assert snes.getConvergedReason() > 0
        steps += snes.getIterationNumber()
    snes.destroy()
    return steps
