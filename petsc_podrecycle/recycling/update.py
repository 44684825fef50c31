"""Carry what one solve finds into the recycled space."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..backend import events
from ..backend.arrays import Array, adjoint, padded
from ..policy.mix import Forecast, Mix, affordable_modes
from ..settings import UNLIMITED, Settings
from ..solver.basis import ConjugateBasis
from ..solver.cg import AugmentedCG
from ..solver.operator import Operator
from ..solver.reduced import ReducedSolver
from ..space.block import local_gram
from ..space.recycled import UNTRACKED, RecycledSpace
from ..truncation.compression import Candidates, Compression, compress_as_paper, compress_by_blend
from ..truncation.eigensolvers import eigensolver_named
from ..truncation.ritz import Recurrence, extend_pc_gram, thick_restart
from ..truncation.whitening import Whitening, whiten
from .output_metric import output_factor

GROWTH = 4  # columns by which the space grows at a time
HISTORY = 64  # solutions remembered


class SpaceUpdate:
    """Stores a solve's directions behind Y. Y itself changes only in `add_directions` and `truncate`."""

    def __init__(
        self,
        space: RecycledSpace,
        operator: Operator,
        settings: Settings,
        output_matrix: PETSc.Mat | None,
        forecast: Callable[[], Forecast],
    ) -> None:
        self._space = space
        self._operator = operator
        self._collectives = operator.collectives
        self._settings = settings
        self._output_matrix, self._forecast = output_matrix, forecast
        self.vectors_used = self.peak_vectors = 0
        self.directions = ConjugateBasis(space.vectors, space.images, space.size)
        self.reduced: ReducedSolver | None = None
        self.is_abandoned = False
        self.mix: Mix | None = None  # as the truncation chose it
        self._solution = np.zeros(space.size, PETSc.ScalarType)  # in the coordinates of [Y, directions]
        self._recurrences: list[Recurrence] = []
        self._gammas: list[float] = []
        self._pc_gram: Array | None = None  # on rank 0, for the columns before the recurrences
        self._other_versions = self._collectives.later(space.imaged_matrix != (operator.version or UNTRACKED))

    def start(self) -> ReducedSolver:
        if (rows := self._operator.dirichlet_rows) is not None:  # their kept columns would magnify any error
            self._space.clear_rows(rows)
        space, has_images = self._space, self._has_images()
        if has_images:
            space.catch_up_images()
            space.note_images(self._operator.version)
        else:
            space.forget_images()
        # A truncation needs all of YᴴAY, so a solve that is likely to end in one takes W = Y.
        truncates = space.size + space.last_growth > self._settings.max_vectors
        self.reduced = ReducedSolver(self._operator, space, space.is_direct | truncates, has_images)
        self.vectors_used = space.size * self.reduced.is_usable
        self._count_vectors()
        self._reserve_next()
        return self.reduced

    def _has_images(self) -> bool:
        """Is the stored A Y that of this matrix? A new version says no, but only a product can say yes."""
        space, operator = self._space, self._operator
        return not self._other_versions()[0] and (not space.size or operator.still_maps(*space.sample()))

    def _reserve_next(self) -> None:
        """Room for the next direction. The reductions of its step raise any failure."""
        if len(self._solution) >= min(
            each.array.shape[1] for each in (self._space.vectors, self._space.images)
        ):
            self._collectives.attempt(self.directions.reserve, GROWTH)

    def _count_vectors(self) -> None:
        copied = 0 if self.reduced is None or self.reduced.is_whole else self.reduced.basis.size
        self.peak_vectors = max(self.peak_vectors, 2 * (len(self._solution) + copied))

    def abandon(self) -> None:
        self.is_abandoned = True
        self._space.forget_images()  # they may be the cause

    def _joined(self, in_space: Array, in_directions: Array | None) -> Array:
        joined = np.zeros_like(self._solution)
        joined[: len(in_space)] = in_space
        if in_directions is not None:
            joined[self._space.size :] = in_directions
        return joined

    def add_correction(self, in_space: Array, in_directions: Array | None) -> None:
        self._solution += self._joined(in_space, in_directions)

    def add_step(self, cg: AugmentedCG, in_space: Array, in_directions: Array | None) -> None:
        coefficients = self._joined(in_space, in_directions)
        if cg.beta:
            coefficients[-1] = -cg.beta * np.sqrt(self._gammas[-1])
        self._recurrences.append(Recurrence(coefficients, cg.rho, cg.gamma))
        self._gammas.append(cg.gamma)
        self._solution = np.append(self._solution, cg.alpha * np.sqrt(cg.gamma))
        self.directions.append(cg.direction.array, cg.image.array, cg.gamma)
        self._count_vectors()
        if self.directions.is_full:
            self._make_room()
        self._reserve_next()

    def _make_room(self) -> None:
        space, used = self._space, len(self._solution)
        if self._settings.capacity == UNLIMITED:
            self._collectives.everywhere(space.resize, 2 * used, used)
            return
        with events.TRUNCATION:
            count = 2 * self.directions.size // 3
            if self._settings.adaptive:  # two columns for each mode that will be kept
                count = min(count, 4 + 2 * affordable_modes(self._settings.keep, 1, self._forecast()))
            (combination,) = self._collectives.arrays_from_root(lambda: [self._choose_restart(max(2, count))])
            self.directions.combine(combination)
        self._solution = np.concatenate(
            [self._solution[: space.size], adjoint(combination) @ self._solution[space.size :]]
        )
        self._recurrences, self._gammas = [], self._gammas[-1:] * self.directions.size

    def _choose_restart(self, count: int) -> Array:
        size, pc_gram = self._space.size, self._current_pc_gram()
        eigensolver = eigensolver_named(self._settings.eigensolver)
        combination = thick_restart(pc_gram, self._solution[size:], count, eigensolver)
        whole = padded(np.eye(size, dtype=pc_gram.dtype), len(pc_gram), size + combination.shape[1])
        whole[size:, size:] = combination
        self._pc_gram = adjoint(whole) @ pc_gram @ whole
        return combination

    def _current_pc_gram(self) -> Array:
        """Zᴴ M Z for Z = [Y G^(-1/2), directions], with G = YᴴAY."""
        assert self.reduced is not None
        size, recurrences = self._space.size, self._recurrences
        if self.reduced.is_whole:
            root = self.reduced.whitening.axes @ self.reduced.whitening.factor
            recurrences = [
                Recurrence(np.concatenate([root @ c[:size], c[size:]]), *rest) for c, *rest in recurrences
            ]
        return extend_pc_gram(self._space.pc_gram if self._pc_gram is None else self._pc_gram, recurrences)

    @property
    def needs_truncation(self) -> bool:
        settings, total = self._settings, len(self._solution)
        if settings.adaptive:
            return total > settings.keep or self.directions.size > 0
        return total > settings.max_vectors

    def add_directions(self) -> None:
        self._space.append(self._admitted(), self._history())

    def truncate(self) -> None:
        kept = self._compress(self._history(), self._space.solves_since_truncation + 1)
        self._space.truncate(kept.coefficients, kept.direct, kept.history, kept.pc_gram)
        self.mix = kept.mix

    def _history(self) -> Array:
        """This solution and the earlier ones, in the coordinates of [Y, directions]."""
        earlier = self._space.history[:, : HISTORY - 1]
        return np.hstack([self._solution[:, None], padded(earlier, len(self._solution), earlier.shape[1])])

    def _admitted(self) -> Array:
        admit, gammas = self._settings.admit, np.array(self._gammas)
        return (
            np.full(len(gammas), admit == "all") if isinstance(admit, str) else gammas > admit * gammas.sum()
        )

    def _compress(self, history: Array, recent: int) -> Compression:
        assert self.reduced is not None
        space, collectives, settings, reduced = self._space, self._collectives, self._settings, self.reduced
        vectors, images = (block.array[:, : len(history)] for block in (space.vectors, space.images))
        if not reduced.has_images:
            self._operator.apply_block(space.basis, images[:, : space.size])
            space.note_images(self._operator.version)
        output = (
            None if self._output_matrix is None else output_factor(self._output_matrix, vectors, collectives)
        )
        candidates = Candidates(history, recent, output)

        def on_root(compress: Callable[[], Compression]) -> Compression:
            return Compression.from_arrays(collectives.arrays_from_root(lambda: compress().as_arrays()))

        if not settings.adaptive:
            gram = collectives.sum_to_root(local_gram(vectors, images))
            image_gram = (
                collectives.sum_to_root(local_gram(images, images))
                if settings.preset == "deflation"
                else None
            )
            return on_root(lambda: compress_as_paper(candidates, gram, image_gram, settings))
        forecast = self._forecast()
        if reduced.is_whole:
            return on_root(lambda: self._blend(candidates, reduced.whitening, forecast))
        gram = collectives.sum_to_root(local_gram(space.basis, images[:, : space.size]))
        return on_root(lambda: self._blend(candidates, whiten(gram), forecast))

    def _blend(self, candidates: Candidates, of_space: Whitening, forecast: Forecast) -> Compression:
        # The directions count as A-orthonormal, as the recurrence behind the pc_gram assumes.
        # Where rounding has made them dependent, the next solve's whitening drops the copies.
        whitening = of_space.extended(self.directions.size)
        pc_gram = adjoint(whitening.axes) @ self._current_pc_gram() @ whitening.axes
        return compress_by_blend(candidates, whitening, pc_gram, forecast, self._settings)
