"""The one look at each new matrix. It needs only products, so it serves any operator and sees every entry.

All is measured on S^(-1/2) A S^(-1/2) for the rows' scales S, so no verdict depends on the units of a row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from petsc4py import PETSc

from ..backend.arrays import EPSILON, Array, dot
from ..backend.collectives import Collectives
from ..backend.likeness import sameness
from ..backend.vectors import image_under
from .diagonal import Diagonal, diagonal_of

Product = Callable[[Array], Array]
FOUND_SINGULAR = "the matrix is singular"  # no inspection tells that, but a factorisation does

# Bounds on ‖A − Aᴴ‖ / ‖A‖.
EXACT = 1e-14  # half of the matrix may stand for the whole in products
NEGLIGIBLE = 1e-7  # single precision rounds away as much
FAINT = 1e-3  # CG seldom notices, with any PC; finite differences leave less
SLIGHT = 0.05  # CG converges, with a PC for the symmetric part


class Symmetry(IntEnum):
    """The verdict on which all parts act: the least of the bounds above that holds."""

    SYMMETRIC, FAINT, SLIGHT, UNSYMMETRIC = range(4)


@dataclass(frozen=True, eq=False)
class Inspection:
    """The arrays have this rank's rows. The other fields are the same on all ranks.

    Attributes
    ----------
    diagonal
        None if the operator does not give it. No row then counts as lone.
    asymmetry
        Without the lone rows and their columns. NaN if an entry is not finite.
    is_lone
        Marks the rows with nothing beside the diagonal: Dirichlet rows and empty ones.
    is_dominated
        Marks those, and the rows whose other entries are lost in rounding beside a penalty.
    keeps_columns
        The column of a lone row has entries, as after MatZeroRows.
    has_constraints
        A row that is not lone has a zero diagonal entry or one of the rarer sign, as in a saddle point.
    is_new
        It differs from the matrix inspected before.
    is_second
        Marks the rows of the second field, if there are two.
    pair, probe, image
        Two random vectors; the first one over √S; its product with A.
    """

    diagonal: Diagonal | None
    asymmetry: float
    is_lone: Array
    is_dominated: Array
    keeps_columns: bool
    has_empty_rows: bool
    has_constraints: bool
    is_new: bool
    pair: Array
    probe: Array
    image: Array
    is_second: Array | None = None

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(sum(self.asymmetry > bound for bound in (NEGLIGIBLE, FAINT, SLIGHT)))

    @property
    def is_plain(self) -> bool:
        """Can CG take it as it stands, as far as an inspection can tell?"""
        return not (self.symmetry or self.keeps_columns or self.has_empty_rows or self.has_constraints)

    @property
    def dirichlet_rows(self) -> Array | None:
        """Marks them if the matrix keeps their columns."""
        return self.is_lone & (self.diagonal.values != 0) if self.diagonal and self.keeps_columns else None

    @property
    def empty_rows(self) -> Array | None:
        return self.is_lone & (self.diagonal.values == 0) if self.diagonal and self.has_empty_rows else None

    def still_describes(self, matrix: PETSc.Mat, collectives: Collectives) -> bool:
        """By one product, since a Mat's values can change while its state stays. Collective."""
        image, scales = image_under(matrix, self.probe), self.diagonal.scales if self.diagonal else None
        return sameness(image, self.image, self.probe, scales, collectives)()


def random_pair(rows: int, rank: int) -> Array:
    """Two vectors without a small entry, which would hide a column."""
    values = np.random.default_rng(rank).uniform(-1, 1, (2, rows))
    return np.asarray(values + np.copysign(1, values))


def asymmetry(pair: Sequence[Array] | Array, images: Sequence[Array], collectives: Collectives) -> float:
    """About ‖B − Bᴴ‖ / ‖B‖ in the Frobenius norm, from a `random_pair` u, v and B u, B v. Collective."""
    (u, v), (of_u, of_v) = pair, images
    defect, size = collectives.sum(
        (u * of_v - v * of_u.conj()).sum(), (dot(of_u, of_u) + dot(of_v, of_v)).real
    )
    size = size.real  # one reduction has one type
    return float(abs(defect) / math.sqrt(size or math.inf)) if math.isfinite(size) else math.nan


def inspect(
    product: Product,
    rows: int,
    diagonal: Diagonal | None,
    collectives: Collectives,
    previous: Inspection | None = None,
    fused: Callable[[Array], Array | None] | None = None,
) -> Inspection:
    """By two products, or three where lone rows may keep their columns. Collective.

    `fused` gives the images of two vectors as a by-product of other work, or None. They serve while the
    matrix stays plain and keeps the lone rows of `previous`.
    """
    pair = random_pair(rows, collectives.comm.rank) if previous is None else previous.pair
    roots = np.ones(rows) if diagonal is None else np.sqrt(diagonal.scales)
    probes, images = pair / roots, None
    if fused is not None and previous is not None and previous.is_plain:
        probes[1, previous.is_dominated] = 0
        images = fused(probes)
    image = np.array(product(probes[0]) if images is None else images[0])
    is_dominated, is_empty, is_constraint = _kinds_of_rows(probes[0], image, diagonal)
    u, v = pair[0], pair[1] * ~is_dominated
    of_v = (product(v / roots) if images is None else images[1]) / roots
    is_lone = is_dominated & (of_v == 0)
    has_moved = previous is None or not (
        np.array_equal(is_dominated, previous.is_dominated) and np.array_equal(is_lone, previous.is_lone)
    )
    counts = collectives.later(is_lone.any(), is_empty, is_constraint, has_moved)
    scales = diagonal.scales if diagonal else None
    is_same = previous and sameness(image, previous.image, probes[0], scales, collectives)
    skew = asymmetry((u, v), (image / roots, of_v), collectives)
    lone, empty, constraints, moved = counts()
    found = Inspection(
        diagonal,
        skew,
        is_lone,
        is_dominated,
        keeps_columns=False,
        has_empty_rows=bool(empty),
        has_constraints=bool(constraints),
        is_new=not (is_same and is_same()),
        pair=pair,
        probe=probes[0].copy(),
        image=image,
    )
    is_settled = previous is not None and not (moved or previous.keeps_columns or found.symmetry)
    if images is not None and not is_settled:
        return inspect(product, rows, diagonal, collectives, previous)
    if lone and not is_settled and not math.isnan(found.asymmetry):
        # Zeros in the lone columns change no bit of the other rows, however small the kept entries are.
        of_free = product(probes[0] * ~is_lone)
        (kept,) = collectives.sum(((of_free != image) & ~is_dominated).any())
        free = asymmetry((u * ~is_lone, v), (of_free / roots, of_v), collectives)
        found = replace(found, asymmetry=free, keeps_columns=bool(kept))
    return found


def inspection_of(matrix: PETSc.Mat, collectives: Collectives) -> Inspection:
    """Of an assembled matrix. Collective."""
    diagonal = diagonal_of(matrix, collectives)
    return inspect(lambda values: image_under(matrix, values), len(diagonal.values), diagonal, collectives)


def _kinds_of_rows(probe: Array, image: Array, diagonal: Diagonal | None) -> tuple[Array, bool, bool]:
    """The dominated rows, and whether this rank has an empty row and a constraint."""
    if diagonal is None:
        return np.zeros(len(probe), bool), False, False
    own = diagonal.values * probe
    is_lone = abs(image - own) <= 2 * EPSILON * abs(own)
    if diagonal.is_positive:
        return is_lone, False, False
    return is_lone, bool((is_lone & (own == 0)).any()), bool((~is_lone & ~diagonal.is_definite).any())
