"""When `auto` stops recycling, and what is kept or renewed, from counts alone."""

import pytest

from petsc_podrecycle.policy.ageing import Part
from petsc_podrecycle.policy.choice import Choice
from petsc_podrecycle.policy.controller import Controller, Route
from petsc_podrecycle.policy.cost_model import CostEstimate, Prices
from petsc_podrecycle.policy.payoff import Payoff
from petsc_podrecycle.policy.reuse import Progress, ReusePolicy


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


def cost_with_a_factor(price, loss_at_age, matrices=60, solves_each=1):
    """In iterations, of a factor whose matrix drifts steadily."""
    reuse, age, total = ReusePolicy(price, is_exact=True), 0, 0
    for number in range(matrices):
        if number:
            age += 1
            reuse.note_matrix(0.05 * age)
        for _ in range(solves_each):
            if not number and not total or reuse.is_due:
                reuse.note_rebuild(price)
                age, total = 0, total + price
            loss = loss_at_age(age) if age else 0
            if reuse.is_overdue(Progress(loss, 0)):
                reuse.note_abandoned(Progress(price + 1, 6 * (price + 1) / loss))
                reuse.note_rebuild(price)
                age, total, loss = 0, total + 2 * price + 1, 0
            reuse.note_solve(Progress(loss, 6))
            total += loss + 1
    return total


@pytest.mark.parametrize("solves_each", [1, 10])
@pytest.mark.parametrize("price", [3, 8, 30, 200])
@pytest.mark.parametrize(
    "loss", [lambda age: 2, lambda age: 2 + age, lambda age: 4 * age**0.5, lambda age: 40], ids=range(4)
)
def test_rent_or_buy_is_near_the_best_fixed_period(loss, price, solves_each):
    def with_period(period):
        ages = [number % period for number in range(60)]
        return sum(solves_each * (1 + loss(age)) if age else price + solves_each for age in ages)

    assert cost_with_a_factor(price, loss, solves_each=solves_each) < 1.5 * min(
        map(with_period, range(1, 61))
    )


def between(multigrid, factor):
    choice = Choice()
    choice.estimates = {"multigrid": multigrid, "factor": factor}
    return choice


@pytest.mark.parametrize(("with_multigrid", "with_factor"), [(100, 20), (10, 90), (50, 50)])
@pytest.mark.parametrize("factor_entry", [50, 400])
def test_the_choice_settles_on_the_cheaper_side(factor_entry, with_multigrid, with_factor):
    choice, sides = between(CostEstimate(200, 30, 30), CostEstimate(factor_entry, with_factor, 5, True)), []
    for _ in range(40):
        choice.note_method(choice.preferred)
        sides.append(choice.current == "factor")
        choice.note_solve(with_factor if sides[-1] else with_multigrid, is_new_matrix=True)
    assert sides[0] == (factor_entry == 50) and sum(a != b for a, b in zip(sides, sides[1:])) <= 2
    assert with_multigrid == with_factor or sides[-1] == (with_factor < with_multigrid)


def test_a_plan_passes_over_a_method_that_has_refused_or_is_in_reserve():
    cheap, dear = CostEstimate(10, 1, 1, is_exact=True), CostEstimate(100, 10, 10)
    plans = (
        Controller().plan_set_up(estimates)
        for estimates in (
            {"cycle": dear, "exact": cheap, "last": CostEstimate()},
            {"cycle": dear, "exact": cheap._replace(objection="too large"), "last": CostEstimate()},
            {"last": CostEstimate()},
        )
    )
    assert [plan.method for plan in plans] == ["exact", "cycle", "last"]
    assert Controller().plan_set_up({}) is None


def test_a_fallback_without_headway_gets_a_factor_then_a_rebuild_then_the_skew_part():
    controller, progress = Controller(), Progress(100, 0.1, in_fallback=True)
    controller.note_built(Part.STRUCTURE, Prices(1, values=5, structure=50), 0, None)
    controller.note_matrix(0.0)
    assert controller.escalate(progress, may_factor=True, omits_skew=True) and controller.needs_factor
    assert controller.escalate(progress, may_factor=False, omits_skew=True)
    assert Part.STRUCTURE in controller.plan_set_up({"cycle": CostEstimate(1, 1, 1)}).parts
    controller.note_built(Part.STRUCTURE, Prices(1, values=5, structure=50), 0, None)
    assert not controller.escalate(progress, may_factor=False, omits_skew=False)
    assert controller.escalate(progress, may_factor=False, omits_skew=True) and controller.needs_skew


def test_each_failure_of_cg_in_a_row_doubles_the_solves_that_do_not_try_it():
    controller, trials = Controller(), []
    for number in range(20):
        if controller.plan_solve(Payoff(), False, True, None).route is Route.RECYCLED:
            controller.note_failure_of_cg("it has stalled", None)
            trials.append(number)
    assert trials == [0, 1, 3, 7, 15]


def test_the_figures_of_another_release_are_taken_as_far_as_they_are_known():
    assert Payoff.restored({"cost": 3.0, "unknown": 1}) == Payoff(cost=3.0)
