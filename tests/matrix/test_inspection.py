"""The verdicts on a matrix, whatever the units of its rows."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from changing import membrane
from grids import skewed, sparse_mat, stokes
from problems import WORLD, gathered

from petsc_podrecycle.backend.collectives import Collectives
from petsc_podrecycle.backend.vectors import image_under
from petsc_podrecycle.matrix.diagonal import diagonal_of
from petsc_podrecycle.matrix.inspection import Symmetry, inspect

pytestmark = [pytest.mark.ranks, pytest.mark.builds]
SHEET, FLOW = membrane(12), stokes(6)
HELD = np.arange(144) % 7 == 0
FREE, UNIT = sp.diags(1.0 * ~HELD), sp.diags(1.0 * HELD)
FLIPPED = sp.diags(np.where(FLOW.diagonal() == 0, -1.0, 1.0)) @ FLOW
CASES = {  # the matrix, its symmetry, and what else holds
    "plain": (SHEET, Symmetry.SYMMETRIC, set()),
    "negative": (-SHEET, Symmetry.SYMMETRIC, set()),
    "penalty rows": (SHEET + 1e31 * UNIT, Symmetry.SYMMETRIC, set()),
    "eliminated": (FREE @ SHEET @ FREE + UNIT, Symmetry.SYMMETRIC, {"lone"}),
    "kept columns": (FREE @ SHEET + UNIT, Symmetry.SYMMETRIC, {"lone", "keeps_columns"}),
    "empty rows": (FREE @ SHEET @ FREE, Symmetry.SYMMETRIC, {"lone", "has_empty_rows"}),
    "faint": (skewed(SHEET, 1e-5), Symmetry.FAINT, set()),
    "slight": (skewed(SHEET, 2e-2), Symmetry.SLIGHT, set()),
    "saddle point": (FLOW, Symmetry.SYMMETRIC, {"has_constraints"}),
    "constraints of the other sign": (FLIPPED, Symmetry.UNSYMMETRIC, {"has_constraints"}),
}


def inspected(entries):
    matrix, collectives = sparse_mat(entries), Collectives(WORLD)
    rows, diagonal = matrix.getLocalSize()[0], diagonal_of(matrix, collectives)
    return inspect(partial(image_under, matrix), rows, diagonal, collectives)


@pytest.mark.parametrize("name", CASES)
def test_the_verdicts_are_the_same_in_any_units(name):
    entries, symmetry, facts = CASES[name]
    units = sp.diags(10 ** np.random.default_rng(0).uniform(-9, 9, entries.shape[0]))
    usual, mixed = inspected(entries), inspected(units @ entries @ units)
    for found in (usual, mixed):
        assert found.symmetry is symmetry
        assert np.array_equal(gathered(found.is_lone), HELD) if "lone" in facts else not found.is_lone.any()
        flags = ("keeps_columns", "has_empty_rows", "has_constraints")
        assert {flag for flag in flags if getattr(found, flag)} == facts - {"lone"}
    assert mixed.asymmetry == pytest.approx(usual.asymmetry, rel=1e-6, abs=1e-14)
