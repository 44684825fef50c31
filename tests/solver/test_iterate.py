"""The record of a solve's course."""

import math

import pytest

from petsc_podrecycle.solver.iterate import digits_gained


@pytest.mark.parametrize(
    ("before", "after", "digits"),
    [(1, 1e-3, 3), (1, 10, -1), (0, 1, 0), (1, 0, 0), (1, math.inf, 0), (1, math.nan, 0)],
)
def test_a_norm_that_is_out_of_range_gains_no_digits(before, after, digits):
    assert digits_gained(before, after) == pytest.approx(digits)
