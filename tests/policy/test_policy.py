"""When `auto` stands aside, from counts alone."""

import pytest

from petsc_podrecycle.policy.payoff import Payoff


def recycled_solves(plain_counts, gain, is_related, overhead=9):
    payoff, recycled = Payoff(), []
    for number, count in enumerate(plain_counts):
        if number == 0 or payoff.resting:
            payoff.note_plain(count, 6, is_related)
        else:
            payoff.note_recycled(gain * count, overhead, 6, 6, lambda: is_related)
            recycled.append(number)
    return recycled


@pytest.mark.parametrize("lucky", range(6))
def test_one_hard_system_among_unrelated_ones_does_not_pass_for_a_gain(lucky):
    counts = [33] * 30
    counts[lucky] = 50
    assert len(recycled_solves(counts, 1.0, is_related=False)) <= 4


def test_a_sequence_that_grows_harder_is_not_given_up():
    counts = [min(45, 14 + 4 * number) for number in range(30)]
    assert len(recycled_solves(counts, 0.5, is_related=True, overhead=4)) >= 26


@pytest.mark.parametrize("overhead", [2, 4, 8])
def test_attempts_that_lose_much_are_rare_even_if_the_systems_are_alike(overhead):
    attempts = recycled_solves([8] * 60, 1.0, is_related=True, overhead=overhead)
    assert len(attempts) <= 13 and attempts[-1] > 20
