"""Block Gauss–Seidel around a coarse correction: a V(1,1) cycle in two passes over half the matrix.

    x = (D̃ + L)⁻¹ r;   s = r − A x;   e = coarse correction for s;   z = x + e + (D̃ + Lᵀ)⁻¹ (s − A e)

Each rank sweeps its own nodes, with D̃ = D + E. The cycle is positive definite, for any positive semidefinite
correction, if D + 2 E − G is: A. H. Baker, R. D. Falgout, T. V. Kolev and U. M. Yang, "Multigrid smoothers
for ultraparallel computing", SIAM J. Sci. Comput. 33, 2011. So 2 Eᵢᵢ is Σⱼ |gᵢⱼ| √(dᵢ / dⱼ), which bounds G
in any units, less a share of what Gershgorin's circles show D to cover.

No sweep waits for a message of its own level. A rank keeps what its x adds to the ghosts' s, and restricts
that itself. It interpolates e to the ghosts too, and their x travels during the coarse correction.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..matrix import kernels
from ..matrix.program import Operand, Step, kernel
from ..matrix.symmetric_blocks import DEFINITE, INDEFINITE, SINGULAR, SymmetricBlocks

COVERED = 2 / 3  # that share, which must be below 1; it saves 7% of the iterations on small parts


class Smoother:
    """`residual` has s and `correction` has e. Both are padded, and have rows for the ghosts. Collective."""

    def __init__(self, matrix: SymmetricBlocks) -> None:
        self._matrix, self._inverse = matrix, np.zeros_like(matrix.diagonal)
        self._x, self.residual, self.correction = (matrix.padded_vector() for _ in range(3))
        self._excess = np.zeros((np.count_nonzero(np.diff(matrix.coupling.starts)), matrix.size))

    def update(self) -> int:
        """After the matrix has new values. Returns what the worst diagonal block of any rank is."""
        matrix, size, roots = self._matrix, self._matrix.size, self._x
        status = matrix.invert_diagonal(self._inverse)
        counts = matrix.collectives.later(status == SINGULAR, status == INDEFINITE)
        if matrix.comm.size > 1:
            roots[: matrix.nodes, :size] = 1 / np.sqrt(abs(matrix.main_diagonal).clip(np.finfo(float).tiny))
            matrix.update_ghosts(roots)
            given = matrix.coupling, matrix.diagonal, roots, COVERED
            kernels.run(f"invert_border_{size}", *given, self._excess, self._inverse)
        singular, indefinite = counts()
        return SINGULAR if singular else INDEFINITE if indefinite else DEFINITE

    def steps(self, rhs: Operand, result: Operand, correct: Sequence[Step] = ()) -> list[Step]:
        """`correct` takes s to e. Without it e stays as it is."""
        matrix, size, x, s, e = self._matrix, self._matrix.size, self._x, self.residual, self.correction
        own, border = (matrix.lower, self._inverse), (matrix.coupling, matrix.reach, self._excess)
        (begin, end), has_ghosts = matrix.halo.fetch_steps(x, x), matrix.reach > matrix.nodes
        return [
            kernel(f"forward_{size}", *own, rhs, x, s),
            *begin,
            *[kernel(f"send_coupling_{size}", *border, x, s)] * has_ghosts,
            *correct,
            *end,
            *[kernel(f"take_coupling_{size}", *border, x, e, s)] * has_ghosts,
            kernel(f"backward_{size}", *own, x, e, s, result),
        ]
