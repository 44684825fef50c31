"""Choose what a truncation keeps. Runs on rank 0, on matrices whose size does not depend on n.

Steps 25 to 27 of Algorithm 3 in Carlberg, Forstall and Tuminaro (2016).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backend.arrays import Array, adjoint
from ..policy.mix import Forecast, Mix, choose_mix
from ..settings import Settings
from .blend import blend
from .eigensolvers import eigensolver_named
from .pod import Modes, pod, snapshot_weights
from .ritz import harmonic_ritz
from .whitening import Whitening, whiten


@dataclass(frozen=True)
class Candidates:
    """What is known of Z = [Y, new directions], in its own coordinates."""

    history: Array
    recent: int  # solutions since the last truncation
    output: Array | None  # a factor of (C Z)ᴴ (C Z)


@dataclass(frozen=True)
class Compression:
    """The new basis is Z · coefficients, and its first `direct` columns form W."""

    coefficients: Array
    direct: int
    history: Array
    pc_gram: Array
    mix: Mix | None = None

    def as_arrays(self) -> list[Array]:
        return [self.coefficients, self.history, self.pc_gram, np.array([self.direct, *(self.mix or ())])]

    @classmethod
    def from_arrays(cls, arrays: Sequence[Array]) -> Compression:
        coefficients, history, pc_gram, counts = arrays
        direct, *mix = counts.tolist()
        return cls(coefficients, direct, history, pc_gram, Mix(*mix) if mix else None)


def _weighted(candidates: Candidates, whitening: Whitening, settings: Settings) -> tuple[Array, Array | None]:
    weights = snapshot_weights(candidates.history[:, : candidates.recent], settings.weights)
    output = None if candidates.output is None else candidates.output @ whitening.inverse_factor
    return whitening.factor * weights, output


def _compression(
    modes: Modes, size: int, whitening: Whitening, history: Array, pc_gram: Array, settings: Settings
) -> Compression:
    kept = modes.columns[:, : modes.count(size, settings.energy)]
    return Compression(
        whitening.inverse_factor @ kept,
        min(kept.shape[1], modes.count(settings.direct, settings.direct_energy)),
        adjoint(kept) @ history,
        adjoint(kept) @ pc_gram @ kept,
    )


def compress_as_paper(
    candidates: Candidates, gram: Array, image_gram: Array | None, settings: Settings
) -> Compression:
    """POD or, given (AZ)ᴴ(AZ), harmonic Ritz vectors."""
    whitening, eigensolver = whiten(gram), eigensolver_named(settings.eigensolver)
    if image_gram is None:
        snapshots, output = _weighted(candidates, whitening, settings)
        modes = pod(snapshots, eigensolver, output)
    else:
        back = whitening.inverse_factor
        modes = harmonic_ritz(adjoint(back) @ image_gram @ back, eigensolver)
    unknown = np.zeros((whitening.rank,) * 2, gram.dtype)
    return _compression(
        modes, settings.keep, whitening, whitening.factor @ candidates.history, unknown, settings
    )


def compress_by_blend(
    candidates: Candidates, whitening: Whitening, pc_gram: Array, forecast: Forecast, settings: Settings
) -> Compression:
    """`pc_gram` is Zᴴ M Z in the orthonormal coordinates of `whitening`."""
    eigensolver = eigensolver_named(settings.eigensolver)
    history = whitening.factor @ candidates.history
    _, slow_modes = eigensolver.eigh(pc_gram)
    mix = choose_mix(settings.keep, history, forecast)
    snapshots, output = _weighted(candidates, whitening, settings)
    modes = blend(history, slow_modes, snapshots, mix, eigensolver, output)
    return replace(_compression(modes, mix.size, whitening, history, pc_gram, settings), mix=mix)
