"""The space of `auto`: recent solutions, slow modes, and POD modes of what those two leave.

The blend is this project's own; docs/method.md gives the reasons for it.
"""

from __future__ import annotations

import numpy as np

from ..backend.arrays import Array, adjoint
from ..policy.mix import Mix
from .eigensolvers import Eigensolver
from .pod import Modes, pod
from .whitening import orthonormalised


def blend(
    history: Array,
    slow_modes: Array,
    snapshots: Array,
    mix: Mix,
    eigensolver: Eigensolver,
    output: Array | None = None,
) -> Modes:
    """All in A-orthonormal coordinates; `history` has the newest first, `slow_modes` the slowest."""
    exact = orthonormalised(np.hstack([history[:, : mix.solutions], slow_modes[:, : mix.slow_modes]]))
    if exact.shape[1] >= min(mix.size, len(exact)):
        return Modes(exact[:, : mix.size], np.zeros(0))
    rest = np.linalg.qr(exact, mode="complete")[0][:, exact.shape[1] :]
    modes = pod(adjoint(rest) @ snapshots, eigensolver, None if output is None else output @ rest)
    return Modes(np.hstack([exact, rest @ modes.columns]), modes.singular_values)
