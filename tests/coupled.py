"""Plane solids with a second field, in SI units, on the grid of grids.py."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from grids import MASS, MIXED, XX, XY, YY, clamped, exact_solution, relative_error

# ∫ q div v over a unit square, and ∫ ε(v) : e ∇q for a ceramic that is poled along y.
DIVERGENCE = np.stack([np.kron(MIXED, MASS), np.kron(MASS, MIXED)], axis=1).reshape(8, 4)
PIEZO = np.stack([12 * XY.T - 5 * XY, 12 * XX + 15 * YY], axis=1).reshape(8, 4)
MODULI = {"rubber": 1e6, "soil": 1e8, "piezo": 1e11, "thermal": 2e11, "ties": 2e11}
KINDS = list(MODULI)


class Coupled(NamedTuple):
    matrix: sp.csr_matrix
    rhs: np.ndarray
    is_second: np.ndarray
    modes: np.ndarray

    def for_a_run(self, guess=None):
        """The error is that of the worse field."""
        exact, fields = exact_solution(self.matrix, self.rhs), (self.is_second, ~self.is_second)
        return self.matrix, self.rhs, guess, lambda x: max(relative_error(x[f], exact[f]) for f in fields)

    def reordered(self, order):
        return Coupled(self.matrix[order][:, order], *(each[order] for each in self[1:]))

    def transposed(self):
        return self._replace(matrix=self.matrix.T.tocsr())


def _between_fields(grid, element):
    whole = grid.assembled(np.kron(element, [1, 0]))
    return whole[:, ::2]


def _blocks(kind, grid, step):
    """E, F and C of [A E; F C], and the rows of the second field that are held."""
    area, gradient = grid.spacing**2, grid.spacing * _between_fields(grid, DIVERGENCE)
    if kind == "rubber":  # equal orders need Brezzi and Pitkäranta's term
        return gradient, gradient.T, -(1e-4 * grid.mass() + 0.1 * area * grid.diffusion()) / 1e6, grid.x < 0
    if kind == "soil":
        return -gradient, -gradient.T, -1e-10 * grid.mass() - 1e-9 * 2**step * grid.diffusion(), grid.right
    if kind == "piezo":
        coupling = _between_fields(grid, PIEZO)
        return coupling, coupling.T, -1.5e-8 * grid.diffusion(), grid.left
    if kind == "thermal":  # the temperature acts on the solid, but not the other way
        return -6e6 * gradient, 0 * gradient.T, 50 * grid.diffusion(1 + grid.spot(step, True)), grid.left
    # Multipliers hold the left end, which nothing else does. Part of the right end is in contact.
    held, touching = np.flatnonzero(grid.left.repeat(2)), 2 * np.flatnonzero(grid.right)
    is_open = np.append(np.zeros(len(held), bool), np.arange(len(touching)) > 2 + step)
    rows = sp.diags(grid.spacing * ~is_open) @ sp.eye(2 * grid.size, format="csr")[np.append(held, touching)]
    return rows.T, rows, sp.diags(1.0 * is_open), is_open


def coupled(kind, grid, step, sign=1, order="by field"):
    """`sign` is that of the second equation. The order may also be "by node" or "second first"."""
    upper, lower, corner, is_held = _blocks(kind, grid, step)
    stiffness = MODULI[kind] * grid.elasticity(1 + 0.5 * grid.spot(0.1 * step, on_cells=True))
    fixed = np.append(grid.left.repeat(2) & (kind != "ties"), is_held)
    matrix = clamped(sp.bmat([[stiffness, upper], [sign * lower, sign * corner]]), fixed)
    forces = 1e-3 * MODULI[kind] * grid.spacing**2 * np.outer(0.1 + grid.spot(0.1 * step), [1, -0.3])
    sources = np.full(len(is_held), sign * 1e3 * grid.spacing**2 * (kind == "thermal"))
    is_second = np.arange(len(fixed)) >= 2 * grid.size
    modes = np.pad(grid.rigid_body_modes(), [(0, len(is_held)), (0, 0)])
    system = Coupled(matrix, np.append(forces, sources) * ~fixed, is_second, modes)
    places = np.append(np.arange(grid.size).repeat(2), np.linspace(0, grid.size - 1, len(is_held)).round())
    keys = {"by field": is_second, "second first": ~is_second, "by node": places}
    return system.reordered(np.argsort(keys[order], kind="stable"))
