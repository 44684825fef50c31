"""Which rows are the first field of a coupled system, as a rule the displacement, and which the second.

The second may consist of several fields. Its own preconditioner then splits it again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend import csr
from ..backend.arrays import Array
from ..backend.collectives import Collectives
from ..backend.owned import owned
from .inspection import Inspection, Symmetry
from .links import coupled_rows, symmetrising_factors
from .modes import attached_modes

SOLID_NODES = (1, 2, 3, 6)  # block sizes that may be those of a single field


class Labels(NamedTuple):
    """The program's own fields: a number for each of this rank's rows, and where they come from."""

    numbers: Array
    origin: str


class Coupling(NamedTuple):
    """Why a matrix is not symmetric and definite: it has two fields, or scaled rows, or neither."""

    is_second: Array | None = None
    origin: str = ""  # of the fields
    factors: Array | None = None  # of the rows, that make the matrix symmetric


def labels_from(fields: list[Array], matrix: PETSc.Mat, origin: str, collectives: Collectives) -> Labels:
    """Each field has global rows of this rank. Raises on all ranks unless each row is in exactly one."""
    first, last = matrix.getOwnershipRange()
    numbers = np.zeros(last - first, np.int32)

    def fill() -> None:
        if not np.array_equal(np.sort(np.concatenate(fields)), np.arange(first, last)):
            raise ValueError(
                f"the fields from {origin} must hold each of a rank's rows once, but on rank "
                f"{collectives.comm.rank} they do not make up the rows {first} to {last - 1}"
            )
        for number, rows in enumerate(fields):
            numbers[rows - first] = number

    collectives.everywhere(fill)
    return Labels(numbers, origin)


def find_coupling(
    matrix: PETSc.Mat, found: Inspection, given: Labels | None, collectives: Collectives
) -> Coupling:
    """For a matrix with constraints or an asymmetry. Collective."""
    assert found.diagonal is not None
    is_linked, is_definite = ~found.is_lone, found.diagonal.is_definite
    if given is not None:
        count = int(collectives.extremes(given.numbers.astype(float))[1]) + 1
        counts = (
            np.bincount(given.numbers, 1.0 * (is_linked & each), count)
            for each in (is_definite, ~is_definite)
        )
        definite, others = collectives.sum_arrays(*counts).reshape(2, -1)
        is_second = others > definite if found.has_constraints else np.arange(count) != definite.argmax()
        if (coupling := _two(is_second[given.numbers], given.origin, is_linked, collectives)).origin:
            return coupling
    is_still = _rows_without_modes(matrix, found.is_lone, collectives)
    if found.has_constraints:
        is_second = _with_lone_rows(~is_definite | is_still, is_still, found, matrix, collectives)
        return _two(is_second, "the diagonal", is_linked, collectives)
    if collectives.sum((is_still & is_linked).any())[0]:
        is_second = _with_lone_rows(is_still, is_still, found, matrix, collectives)
        return _two(is_second, "the near null space", is_linked, collectives)
    if found.symmetry < Symmetry.SLIGHT:
        return Coupling()
    with csr.as_aij(matrix) as aij:
        factors = symmetrising_factors(aij, found, collectives)
        if factors is not None and matrix.getBlockSize() in SOLID_NODES:
            if not collectives.sum((factors < 0).any())[0]:
                return Coupling(factors=factors)
        if (is_coupled := coupled_rows(aij, found, collectives)) is None:
            return Coupling()
    is_second = _with_lone_rows(is_coupled, is_still, found, matrix, collectives)
    return _two(is_second, "the unsymmetric links", is_linked, collectives)


def _two(is_second: Array, origin: str, is_linked: Array, collectives: Collectives) -> Coupling:
    counts = collectives.sum(
        np.count_nonzero(is_linked & ~is_second), np.count_nonzero(is_linked & is_second)
    )
    return Coupling(is_second, origin) if all(counts) else Coupling()


def _rows_without_modes(matrix: PETSc.Mat, is_lone: Array, collectives: Collectives) -> Array:
    """Rigid-body modes are zero in the other fields. Some programs clear them in all Dirichlet rows too."""
    with owned(matrix.getNearNullSpace()) as space:
        if not space.handle:
            return np.zeros(len(is_lone), bool)
        lengths = abs(attached_modes(space, matrix)).sum(axis=1)
    is_still = lengths <= 1e-10 * collectives.extremes(lengths)[1]
    return np.asarray(
        is_still & ~is_lone if not collectives.sum((is_lone & ~is_still).any())[0] else is_still
    )


def _with_lone_rows(
    is_second: Array, is_still: Array, found: Inspection, matrix: PETSc.Mat, collectives: Collectives
) -> Array:
    """Any field can take a Dirichlet row, but the displacement's nodes should stay whole."""
    is_linked, size = ~found.is_lone, matrix.getBlockSize()
    if size > 1:
        counts = ((is_linked & marks).reshape(-1, size).sum(axis=0) for marks in (is_second, ~is_second))
        seconds, firsts = collectives.sum_arrays(*counts).reshape(2, -1)
        if (seconds > firsts).any():
            return np.where(is_linked, is_second, np.tile(seconds > firsts, len(is_second) // size))
    if collectives.sum((is_still & found.is_lone).any())[0]:
        return np.where(is_linked, is_second, is_still)
    # A node's row stores the column of a row beside it, if it stores any. That of an open contact does not.
    lone = np.flatnonzero(found.is_lone)
    with csr.as_aij(matrix) as aij, owned(csr.chosen_rows(aij, lone)) as strip:
        starts, columns, _ = strip.getValuesCSR()
    places = np.arange(len(lone)).repeat(np.diff(starts))
    is_beside = abs(columns - matrix.getOwnershipRange()[0] - lone[places]) == 1
    result = is_second & is_linked
    result[lone] = (np.diff(starts) > 1) & (np.bincount(places, is_beside, len(lone)) == 0)
    if len(linked := np.flatnonzero(is_linked)):  # amid the rows of the second field
        after = np.searchsorted(linked, lone)
        result[lone] |= np.logical_and(
            *(is_second[linked[each.clip(0, len(linked) - 1)]] for each in (after - 1, after))
        )
    return np.asarray(result)
