"""What one solve hands to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import Array, padded
from ..backend.layout import Layout
from ..policy.interleaving import Interleaving, Track
from .block import Block

COUNTERS = ("truncations", "solves_since_truncation", "last_growth")
# What belongs to one of several interleaved sequences, besides its vectors.
OWN = (
    *COUNTERS,
    "is_direct",
    "history",
    "pc_gram",
    "payoff",
    "last_solve",
    "last_matrix",
    "least_eigenvalue",
    "bodies",
    "method",
)
UNTRACKED = "a matrix without a version"


@dataclass(frozen=True)
class LastSolve:
    """Enough to answer the same system again at once, and to tell whether the next one resembles it."""

    increment: Array  # x minus the guess
    energy: float
    sketch: Array  # of b − A · guess
    signature: Array | None  # of A
    tolerance: float
    true_norms: tuple[float, float] | None


def _shortened(state: Any, keep: int) -> dict[str, Any]:
    """With the first `keep` vectors, which are the best ones."""
    if len(state["is_direct"]) <= keep:
        return dict(state)
    short = {name: state[name][:keep] for name in ("is_direct", "history")}
    vectors = state["vectors"][:, :keep].copy(order="F")
    return {**state, **short, "vectors": vectors, "pc_gram": state["pc_gram"][:keep, :keep]}


class RecycledSpace:
    """The basis Y and the small matrices that describe it. Every rank holds the same small ones.

    Others read the attributes; only the methods here write them.

    Attributes
    ----------
    vectors, images
        Y and A Y in the first `size` columns; a running solve stores its directions behind them.
    is_direct
        Marks the columns of the stage-1 basis W.
    history
        Earlier solutions in the coordinates of Y, newest first. They give the POD weights.
    pc_gram
        Yᴴ M Y for the preconditioner M⁻¹, in the A-orthonormal basis nearest to Y.
    payoff
        What the policy of `auto` has seen; plain numbers, so that they can be saved.
    least_eigenvalue
        Of the preconditioned operator, in the last solve without the space.
    bodies
        The solver's count of the loose parts, where the PC keeps none.
    method
        The preconditioner's, for which `pc_gram` and `payoff` hold.
    sequences, waiting
        Where sequences alternate, the others' state waits by their track; all else is the running one's.
    """

    def __init__(self) -> None:
        self.busy = False
        self.revision = 0
        self._owed_to_images: Array | None = None
        self.clear(Layout())

    def clear(self, layout: Layout) -> None:
        """Forget everything and take this layout."""
        self.layout = layout
        self.vectors, self.images = Block(layout.local_size), Block(layout.local_size)
        self.payoff: dict[str, Any] = {}
        self.truncations = self.solves_since_truncation = self.last_growth = 0
        self.last_solve: LastSolve | None = None
        self.method: str | None = None
        self.last_matrix: object = None
        self.least_eigenvalue = np.inf
        self.bodies: Any = None
        self.is_transferred = False
        self.sequences, self.waiting = Interleaving(), dict[Track, dict[str, Any]]()
        self._track: Track | None = None
        empty = np.zeros((0, 0), PETSc.ScalarType)
        self._describe(np.zeros(0, bool), empty, empty)
        self.forget_images()

    def restore(
        self,
        layout: Layout,
        vectors: Block,
        is_direct: Array,
        history: Array,
        pc_gram: Array,
        payoff: dict[str, Any],
        counters: Mapping[str, int],
    ) -> None:
        """Become a saved space."""
        self.clear(layout)
        self.vectors, self.payoff = vectors, payoff
        self._describe(is_direct, history, pc_gram)
        self.truncations, self.solves_since_truncation, self.last_growth = (counters[n] for n in COUNTERS)

    def _describe(self, is_direct: Array, history: Array, pc_gram: Array) -> None:
        self.is_direct, self.history, self.pc_gram = is_direct, history, pc_gram
        self.revision += 1

    @property
    def size(self) -> int:
        return len(self.is_direct)

    @property
    def basis(self) -> Array:
        return self.vectors.array[:, : self.size]

    @contextmanager
    def lent(self) -> Iterator[None]:
        """To one solve; a solver nested in it finds the space busy."""
        self.busy = True
        try:
            yield
        finally:
            self.busy = False

    def resize(self, capacity: int, used: int) -> None:
        self.vectors.resize(capacity, used)
        self.images.resize(capacity, used)

    def append(self, is_direct: Array, history: Array) -> None:
        """Y <- [Y, V] for the directions behind Y, of which `is_direct` join W."""
        total = self.size + len(is_direct)
        self._describe(
            np.concatenate([self.is_direct, is_direct]), history, padded(self.pc_gram, total, total)
        )
        self.solves_since_truncation, self.last_growth = self.solves_since_truncation + 1, len(is_direct)

    def truncate(self, coefficients: Array, direct: int, history: Array, pc_gram: Array) -> None:
        """Y <- [Y, V] C, whose first `direct` columns form W. A Y follows only if the same A comes back."""
        self.solves_since_truncation, self.last_growth = 0, len(coefficients) - self.size
        self.vectors.combine(coefficients)
        self._owed_to_images = coefficients
        self._describe(np.arange(coefficients.shape[1]) < direct, history, pc_gram)
        self.truncations += 1

    def switch(self, track: Track, keep: int) -> None:
        """To the state of this sequence, or of one like it. None keeps more than `keep` vectors."""
        left, self._track = self._track or track, track
        if left is not track:
            self.images = Block(len(self.basis))  # makes room for the copies
            self.forget_images()
            own = {name: getattr(self, name) for name in OWN}
            self.waiting[left] = {"vectors": self.basis[:, :keep].copy(order="F"), **own}
            self._shorten_waiting(keep)
            state = self.waiting.get(track) or self.waiting.get(track.like or left) or self.waiting[left]
            vars(self).update({name: state[name] for name in OWN})
            self.vectors.resize(max(self.vectors.capacity, self.size), self.size)
            self.basis[:] = state["vectors"]
            self.revision += 1
        self.waiting = {each: state for each, state in self.waiting.items() if each in self.sequences.waiting}

    def _shorten_waiting(self, keep: int) -> None:
        self.waiting = {track: _shortened(state, keep) for track, state in self.waiting.items()}

    @property
    def columns(self) -> int:
        """The vectors that it holds: Y, A Y, the room for directions, and the waiting sequences'."""
        waiting = sum(len(state["is_direct"]) for state in self.waiting.values())
        return int(self.vectors.array.shape[1] + self.images.array.shape[1] + waiting)

    def shrink(self, columns: int) -> None:
        """Between two solves, to at most so many vectors in all. The best ones stay."""
        if self.columns <= columns:
            return
        keep = min(self.size, max(1, columns // (3 + len(self.waiting))))
        self._shorten_waiting(keep)
        self.forget_images()
        self._describe(self.is_direct[:keep], self.history[:keep], self.pc_gram[:keep, :keep])
        self.resize(keep, keep)

    def transfer(self, mapped: Callable[[Array], Array], layout: Layout) -> None:
        """Y <- P Y, where `mapped` applies P to a column. Waiting sequences are dropped."""
        vectors, last = Block(layout.local_size, self.size), self.last_solve
        for new, old in zip(vectors.array.T, self.basis.T):
            new[:] = mapped(old)
        self.last_solve = last and replace(
            last, increment=mapped(last.increment), sketch=0 * last.sketch, signature=None
        )
        self.layout, self.vectors, self.images = layout, vectors, Block(layout.local_size)
        self.sequences, self.last_matrix, self.is_transferred = Interleaving(), None, True
        self.bodies, self.waiting, self._track = None, {}, None
        self.forget_images()
        self.revision += 1

    def forget_vectors(self) -> None:
        self._describe(self.is_direct[:0], self.history[:0, :0], self.pc_gram[:0, :0])
        self.payoff, self.last_solve = {}, None
        self.forget_images()

    def clear_rows(self, rows: Array) -> None:
        """Y <- 0 in the marked rows. The solve must check the stored A Y, as it does for any matrix."""
        self.basis[rows] = 0

    def note_bodies(self, bodies: Any) -> None:
        self.bodies = bodies

    def note_method(self, method: str) -> None:
        """After a change of the PC, the modes that were slow need no longer be."""
        if self.method not in (None, method):
            self.pc_gram, self.payoff = np.zeros_like(self.pc_gram), {}
        self.method = method

    def note_least_eigenvalue(self, value: float) -> None:
        self.least_eigenvalue = value

    def note_solve(self, matrix: object, solve: LastSolve | None, payoff: dict[str, Any]) -> None:
        """After a converged solve."""
        self.last_matrix, self.last_solve, self.payoff, self.is_transferred = matrix, solve, payoff, False

    def note_images(self, matrix: object) -> None:
        """`images` now holds A Y for this version of A, which is None if A has no versions."""
        self.imaged_matrix: object = matrix or UNTRACKED
        self._owed_to_images = None

    def forget_images(self) -> None:
        self.imaged_matrix = self._owed_to_images = None

    def sample(self) -> tuple[Array, Array]:
        """A random vector of the space, and its image by the matrix that gave `images`."""
        weights = np.random.default_rng(0).standard_normal(self.size)
        owed = weights if self._owed_to_images is None else self._owed_to_images @ weights
        return self.basis @ weights, self.images.array[:, : len(owed)] @ owed

    def catch_up_images(self) -> None:
        if self._owed_to_images is not None:
            self.images.combine(self._owed_to_images)
            self._owed_to_images = None
