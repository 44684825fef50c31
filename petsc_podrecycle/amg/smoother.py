"""Block Gauss–Seidel around a coarse correction: a V(1,1) cycle in two passes over half the matrix.

    x = (D̃ + L)⁻¹ r;   s = r − A x;   e = coarse correction for s;   z = x + e + (D̃ + Lᵀ)⁻¹ (s − A e)

Each rank sweeps its own nodes. D̃ is D plus half the ℓ1 norm of G's rows, which keeps the sweep convergent,
and so the cycle positive definite for any positive semidefinite correction: A. H. Baker, R. D. Falgout,
T. V. Kolev and U. M. Yang, "Multigrid smoothers for ultraparallel computing", SIAM J. Sci. Comput. 33, 2011.
"""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array
from ..matrix import kernels
from ..matrix.symmetric_blocks import SymmetricBlocks


class Smoother:
    """`before` leaves s in `residual`; `after` takes e from `correction`. Both are padded. Collective."""

    def __init__(self, matrix: SymmetricBlocks) -> None:
        self._matrix, size = matrix, matrix.size
        self._inverse = np.zeros_like(matrix.diagonal)
        self._x, self.correction = matrix.padded_vector(), matrix.padded_vector()
        self.residual = kernels.aligned_zeros(matrix.nodes, self._x.shape[1])
        self._border = np.flatnonzero(np.diff(matrix.coupling.starts))
        self._excess = np.zeros((len(self._border), self._x.shape[1]))  # D̃ − D
        self._forward = kernels.bound(f"forward_{size}", matrix.lower, self._inverse)
        self._backward = kernels.bound(
            f"backward_{size}", matrix.lower, self._inverse, self._x, self.correction, self.residual
        )

    def update(self) -> int:
        """After the matrix has new values. Returns what this rank's diagonal blocks are."""
        matrix, size, border = self._matrix, self._matrix.size, self._border
        status = matrix.invert_diagonal(self._inverse)
        if matrix.comm.size > 1:
            # Σⱼ |gᵢⱼ| √(dᵢ / dⱼ) bounds G as the plain sum does, whatever the units of the unknowns.
            roots, coupling = self._x, matrix.coupling
            roots[: matrix.nodes, :size] = np.sqrt(abs(matrix.main_diagonal)).clip(np.finfo(float).tiny)
            matrix.update_ghosts(roots)
            if len(border):
                sums = np.einsum("kab,kb->ka", abs(coupling.doubles), 1 / roots[coupling.columns, :size])
                shift = np.add.reduceat(sums, coupling.starts[border]) / 2 * roots[border, :size]
                blocks, self._excess[:, :size] = matrix.diagonal[border], shift
                kernels.run(f"invert_{size}", len(border), blocks, shift, blocks)
                self._inverse[border] = blocks
        return status

    def _couple(self, vector: Array) -> None:
        """s <- s + (D̃ − D − G) v."""
        if self._matrix.comm.size > 1:
            self._matrix.update_ghosts(vector)
            self._matrix.add_coupling(-1.0, vector, self.residual)
            self.residual[self._border] += self._excess * vector[self._border]

    def before(self, residual: Array) -> None:
        self._forward(residual, self._x, self.residual)
        self._couple(self._x)

    def after(self, result: Array) -> None:
        self._couple(self.correction)
        self._backward(result)
