"""Reductions that carry other values along, and the root's arrays."""

import numpy as np
import pytest
from problems import WORLD

from petsc_podrecycle.backend.collectives import FIRST_BYTES, MOST_RIDERS, Collectives

pytestmark = pytest.mark.ranks
RANKS = WORLD.size * (WORLD.size - 1) // 2  # the sum of their numbers


def test_values_ride_with_the_next_reduction_of_their_kind():
    collectives = Collectives(WORLD)
    first, second = collectives.later(WORLD.rank, True), collectives.later(0.5)
    extremes = collectives.later_extremes(np.array([WORLD.rank, -1.0]))
    assert collectives.sum(1j) == [1j * WORLD.size] and collectives.greatest(WORLD.rank) == [WORLD.size - 1]
    assert (first(), second(), extremes()) == ([RANKS, WORLD.size], [WORLD.size / 2], (-1, WORLD.size - 1))
    assert collectives.count == 2


def test_riders_of_a_set_up_need_no_carrier_and_outlive_it():
    collectives = Collectives(WORLD)
    with collectives.failing_together():
        many = [Collectives(WORLD).later(number, WORLD.rank) for number in range(MOST_RIDERS)]
        assert many[0]() == [0, RANKS]
        extremes = collectives.later_extremes(np.array([1.0 + WORLD.rank]))
    assert [each() for each in many] == [[number * WORLD.size, RANKS] for number in range(MOST_RIDERS)]
    assert extremes() == (1, WORLD.size)


@pytest.mark.parametrize("rows", [0, 3, FIRST_BYTES])
def test_all_ranks_get_the_arrays_of_the_root(rows):
    arrays = [np.arange(2.0 * rows).reshape(rows, 2) * (1 + 1j), np.array([7, 8])]
    for found, given in zip(Collectives(WORLD).arrays_from_root(lambda: arrays), arrays, strict=True):
        assert found.dtype == given.dtype and np.array_equal(found, given)


def test_all_ranks_get_the_error_of_the_root():
    with pytest.raises(ZeroDivisionError):
        Collectives(WORLD).arrays_from_root(lambda: 1 / 0)
