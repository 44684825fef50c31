"""Extreme eigenvalues of the preconditioned operator, from CG's coefficients.

CG is the Lanczos process: Y. Saad, "Iterative Methods for Sparse Linear Systems", 2nd edition, section 6.7.3.
"""

from __future__ import annotations

import numpy as np

DENSE, MOST_DENSE = 128, 400  # steps up to which a dense eigensolver spares SciPy's import, and is bearable


class Lanczos:
    def __init__(self) -> None:
        self._steps: list[tuple[float, float]] = []
        self.slowest = 1.0  # the least pᴴAp / pᴴMp of a direction, and at most 1
        self._length = 0.0  # pᴴMp / ρ

    def add_step(self, inverse_alpha: float, beta: float) -> None:
        """1 / α = γ / ρ, and β = ρ / (the ρ before), which is 0 after a restart."""
        self._steps.append((inverse_alpha, beta))
        self._length = 1 + abs(beta) * self._length
        self.slowest = min(self.slowest, abs(inverse_alpha) / self._length)

    def extremes(self) -> tuple[float, float] | None:
        """The least and the greatest Ritz value, which lie within the spectrum."""
        if len(self._steps) == 1 and np.isfinite(only := self._steps[0][0]):
            return only, only
        inverse_alpha, beta = np.array(self._steps).reshape(-1, 2).T
        diagonal, coupling = inverse_alpha.copy(), np.sqrt(abs(beta[1:])) * inverse_alpha[:-1]
        diagonal[1:] += beta[1:] * inverse_alpha[:-1]
        if not (len(diagonal) and np.isfinite(diagonal).all() and np.isfinite(coupling).all()):
            return None
        if len(diagonal) > DENSE:
            try:
                from scipy.linalg import eigvalsh_tridiagonal
            except ImportError:
                diagonal, coupling = diagonal[:MOST_DENSE], coupling[: MOST_DENSE - 1]
            else:
                ends = (eigvalsh_tridiagonal(diagonal, coupling, "i", (i, i))[0] for i in (0, len(coupling)))
                return float(next(ends)), float(next(ends))
        values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(coupling, -1))
        return float(values[0]), float(values[-1])
