"""Approximate eigenvectors, in A-orthonormal coordinates.

Harmonic Ritz vectors follow section 2.3 of Carlberg, Forstall and Tuminaro (2016). The restart follows
A. Stathopoulos and K. Orginos, "Computing and deflating eigenvalues while solving multiple right-hand side
linear systems with an application to quantum chromodynamics", SIAM J. Sci. Comput. 32(1), 2010.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, adjoint, padded, with_identity
from .eigensolvers import Eigensolver
from .pod import Modes
from .whitening import orthonormalised


class Recurrence(NamedTuple):
    """One CG direction: √γ v = z − Z c, with ρ = rᴴz, γ = pᴴAp and Z the columns before v."""

    coefficients: Array
    rho: float
    gamma: float


def extend_pc_gram(pc_gram: Array, recurrences: Sequence[Recurrence]) -> Array:
    """Extend F = Zᴴ M Z to new directions without applying the preconditioner.

    M z = r is orthogonal to all earlier columns, so Zᴴ M z = 0 and zᴴ M z = ρ.
    """
    known = len(pc_gram)
    result = padded(pc_gram, known + len(recurrences), known + len(recurrences))
    for new, (coefficients, rho, gamma) in enumerate(recurrences, known):
        scaled = coefficients / np.sqrt(gamma)
        result[:new, new] = coupling = -result[:new, :new] @ scaled
        result[new, :new] = coupling.conj()
        result[new, new] = rho / gamma - np.vdot(scaled, coupling).real
    return result


def harmonic_ritz(image_gram: Array, eigensolver: Eigensolver) -> Modes:
    """Solve (AZ)ᴴ(AZ) g = θ Zᴴ A Z g, smallest θ first."""
    _, vectors = eigensolver.eigh((image_gram + adjoint(image_gram)) / 2)
    return Modes(vectors[:, ::-1], np.zeros(0))


def thick_restart(pc_gram: Array, solution: Array, count: int, eigensolver: Eigensolver) -> Array:
    """At most `count` combinations of a solve's directions that keep what it has found so far.

    They span the solution, the newest direction (as the last column, so that the recurrence goes
    on), and the slowest modes of this step and the step before. The pair carries a mode's trend,
    so the modes go on converging, as in Stathopoulos and Orginos's eigCG. `pc_gram` covers the
    recycled space as well, whose own part of each mode needs no keeping.
    """
    older = len(solution) - 1
    pairs = (count - 2) // 2
    modes = [eigensolver.eigh(f)[1][len(pc_gram) - len(solution) :] for f in (pc_gram, pc_gram[:-1, :-1])]
    kept = orthonormalised(np.hstack([solution[:older, None], *(m[:older, :pairs] for m in modes)]))
    return with_identity(kept, 1)
