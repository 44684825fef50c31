"""Sequences on which a simpler stopping rule falls short of CG. `noise` seeds their random fields."""

import pytest
from differential import check, check_named
from grids import MULTIGRID
from problems import IS_COMPLEX, WORLD

from petsc_podrecycle.clients import GAMG

pytestmark = pytest.mark.skipif(IS_COMPLEX or WORLD.size > 1, reason="on several ranks the PCs differ")
KEEP, OUR_CYCLE = {"ksp_podrecycle_pc_refresh": "auto"}, (GAMG, MULTIGRID)


def holds(preconditioners, rtol, norm=None, **traits):
    if isinstance(preconditioners, dict):
        preconditioners = preconditioners, preconditioners
    options = {"ksp_rtol": rtol, **({"ksp_norm_type": norm} if norm else {})}
    outcome = check_named(preconditioners, options, **traits)
    assert outcome.has_reference, "the peer has not solved the sequence, so ours was not run"
    assert outcome.fault is None


def test_a_dip_before_the_slow_modes_of_floating_inclusions_ends_no_plain_solve():
    traits = {"cells": (7, 19), "contrast": 1e6, "units": 1e9, "scaling": 1, "load": "smooth", "pace": 1e-6}
    holds({**GAMG, **KEEP}, 1e-5, **traits, noise=9296)


def test_a_dip_with_a_weak_preconditioner():
    traits = {"elastic": True, "cells": (21, 17), "contrast": 1e6, "guess": "boundary", "load": "rough"}
    holds({"pc_type": "sor"}, 1e-5, **traits, pace=0.05, noise=1577)


def test_a_dip_once_penalty_rows_have_moved_into_the_guess():
    holds(GAMG, 1e-8, cells=(10, 21), contrast=1e9, units=1e9, penalty=1e30, load="point", noise=7267)


def test_a_kept_pc_in_a_plain_solve_with_badly_scaled_unknowns():
    traits = {"cells": (13, 9), "units": 1e-12, "scaling": 4, "guess": "last", "load": "point", "pace": 1e-3}
    holds({**GAMG, **KEEP}, 1e-4, **traits, noise=5306)


def test_a_kept_factor_beside_penalty_rows():
    traits = {"cells": (8, 16), "units": 1e9, "penalty": 1e9, "guess": "last", "load": "rough", "pace": 0.5}
    holds({"pc_type": "cholesky", **KEEP}, 1e-8, **traits, noise=1472)


def test_a_projection_whose_residual_hides_an_error():
    traits = {"elastic": True, "cells": (6, 16), "contrast": 1e9, "penalty": 1e9, "scaling": 1}
    holds({"pc_type": "cholesky", **KEEP}, 1e-5, **traits, guess="boundary", load="point", noise=1690)


def test_rounding_in_the_slow_modes_of_a_slender_body_with_a_direct_solver():
    traits = {
        "elastic": True,
        "cells": (111, 2),
        "contrast": 1e6,
        "units": 1e9,
        "scaling": 1,
        "load": "point",
    }
    holds({"pc_type": "cholesky", **KEEP}, 1e-4, "preconditioned", **traits, noise=1571)


def test_a_nearly_dependent_space():
    traits = {"cells": (100, 2), "contrast": 1e9, "units": 1e-12, "scaling": 4, "load": "smooth"}
    holds({"pc_type": "sor"}, 1e-9, **traits, noise=7021)


def test_an_indefinite_ilu_breaks_down_just_where_cg_ends():
    traits = {"elastic": True, "cells": (19, 6), "contrast": 1e6, "penalty": 1e15, "load": "rough"}
    holds({"pc_type": "bjacobi", **KEEP}, 1e-9, "natural", **traits, pace=1e-6, noise=5999)


def test_our_cycle_contracts_less_in_its_last_step_than_gamgs():
    holds(OUR_CYCLE, 1e-10, "preconditioned", cells=(17, 7), units=1e9, load="rough", pace=1e-3, noise=878)


def test_our_cycle_dips_before_it_finds_floating_inclusions():
    holds(OUR_CYCLE, 1e-5, "preconditioned", cells=(20, 9), contrast=1e6, load="rough", pace=1e-6, noise=2371)


def test_our_cycle_has_found_slow_modes_but_not_yet_resolved_them():
    traits = {"cells": (20, 15), "contrast": 1e9, "penalty": 1e9, "load": "point", "pace": 0.5}
    holds(OUR_CYCLE, 1e-3, "natural", **traits, noise=3299)


def test_our_cycle_in_a_natural_norm_that_unit_rows_dominate():
    holds(OUR_CYCLE, 1e-8, "natural", cells=(8, 13), units=1e-12, guess="boundary", load="smooth", noise=1899)


def test_a_stiff_zone_leaves_the_space_that_knew_its_slow_modes():
    traits = {"cells": (8, 15), "contrast": 1e9, "units": 1e-12, "penalty": 1e15, "guess": "boundary"}
    traits |= {"load": "point", "pace": 0.5, "held_twice": True, "inclusion": "disc", "boundary_value": 0}
    holds(OUR_CYCLE, 1e-3, "natural", **traits, ties_stiffness=1e5, noise=1)


def test_penalty_rows_in_b_do_not_make_a_breakdown_look_like_an_exact_answer():
    traits = {"elastic": True, "cells": (12, 6), "penalty": 1e30, "scaling": 1, "load": "point", "pace": 1e-6}
    holds({}, 1e-8, **traits, fault="unsymmetric", noise=910)


def test_an_unsymmetric_strip_whose_error_the_cycle_underrates():
    traits = {"cells": (115, 2), "units": 1e-12, "load": "smooth", "pace": 1e-3}
    holds(OUR_CYCLE, 1e-3, "preconditioned", **traits, fault="unsymmetric", noise=843)


def test_a_nearly_singular_coarse_matrix_does_not_inflate_the_measure_of_the_error():
    traits = {"cells": (6, 11), "guess": "last", "load": "rough"}
    holds(OUR_CYCLE, 1e-4, "preconditioned", **traits, fault="indefinite", noise=4907)


def test_the_cycle_keeps_sight_of_a_floating_inclusion_with_negative_energy():
    traits = {
        "cells": (9, 7),
        "contrast": 1e9,
        "units": 1e-12,
        "guess": "last",
        "load": "point",
        "pace": 0.05,
    }
    holds(OUR_CYCLE, 1e-3, **traits, fault="indefinite", noise=7479)


def test_an_old_factor_hides_that_a_floating_inclusion_has_lost_its_stiffness():
    traits = {"cells": (15, 9), "contrast": 1e9, "penalty": 1e15, "guess": "boundary", "load": "smooth"}
    holds({}, 1e-4, **traits, fault="indefinite", noise=2197)


def test_kept_columns_do_not_inflate_the_measure_of_the_error():
    traits = {
        "cells": (116, 2),
        "contrast": 1e9,
        "units": 1e9,
        "guess": "last",
        "load": "rough",
        "pace": 0.05,
    }
    holds(OUR_CYCLE, 1e-6, "natural", **traits, form="kept columns", noise=732)


def test_kept_columns_are_not_blamed_for_a_slow_solve():
    traits = {"cells": (13, 21), "contrast": 1e9, "scaling": 4, "guess": "boundary", "load": "smooth"}
    holds(OUR_CYCLE, 1e-9, "preconditioned", **traits, pace=0.5, form="kept columns", noise=754)


def test_a_stiff_composite_without_supports_gets_no_positive_reason_in_the_preconditioned_norm():
    outcome = check(2409, "fallback")
    assert all(trait in outcome.description for trait in ("contrast=1000000000.0", "balance=none"))
    assert outcome.fault is None


def test_gcr_gives_back_no_x_that_has_blown_up_on_a_singular_matrix():
    assert max(holds_for(463, "fallback", "fault=singular", "balance=none").residuals) <= 1


def holds_for(seed, lineup, *traits, **named):
    outcome = check(seed, lineup, **named)
    assert all(trait in outcome.description for trait in traits)
    assert outcome.has_reference and outcome.fault is None
    return outcome


@pytest.mark.parametrize(("seed", "lineup"), [(956, "multigrid"), (674, "mixed"), (1187, "mixed")])
def test_an_island_comes_loose_and_the_space_leaves_it_nearly_right(seed, lineup):
    holds_for(seed, lineup, "change=island forms")


@pytest.mark.parametrize("seed", [1311, 1988])
def test_a_support_is_added_whose_columns_are_kept(seed):
    holds_for(seed, "forms", "change=support added", "form=kept columns")


def test_a_first_solve_at_a_high_contrast_removes_the_rounding_that_it_has_gathered():
    holds_for(658, "stiff", "contrast=1000000.0", "ties_stiffness=100000.0")


def test_a_stiff_island_forms_and_its_slow_mode_is_solved_as_well_as_by_cg():
    holds_for(1194, "stiff", "change=island forms")


def test_a_long_step_shows_that_a_dip_is_not_the_end():
    holds_for(4832, "stiff", "change=island goes")


def test_a_plateau_in_the_natural_norm_ends_no_solve_with_slow_modes():
    """CG with GAMG fails here on PETSc 3.18, so the peer has a factor, and the tolerance bounds the error."""
    traits = {"cells": (20, 15), "contrast": 1e9, "penalty": 1e9, "load": "point", "pace": 0.5}
    holds(({"pc_type": "cholesky"}, MULTIGRID), 1e-3, "natural", **traits, ties_stiffness=1e6, noise=3299)


def test_a_load_that_moves_behind_penalty_rows_is_no_repeat():
    holds_for(7751, "gamg", "load=point", "pace=0 ")


def test_a_smoother_of_the_users_does_not_keep_the_bounds_that_it_found_while_it_lagged():
    holds_for(144, "gamg", "change=mass removed", "pc_refresh=auto")


def test_a_mass_is_removed_and_the_space_keeps_cg_from_converging():
    holds_for(830, "gamg", "change=mass removed")


def test_one_step_of_a_factor_is_not_judged_by_the_fall_of_penalty_rows():
    holds_for(786, "mixed", "penalty=1e+30", "pc_type=cholesky")


def test_the_best_iterate_is_at_the_floor_when_the_iterations_run_out():
    holds_for(1511, "gamg", "cells=(111, 2)")


def test_a_run_of_gmres_that_gains_nothing_near_the_floor_is_not_the_last():
    holds_for(1544, "fallback", "fault=saddle point")


def test_an_island_goes_and_leaves_a_slow_mode_in_the_preconditioned_norm():
    holds_for(1162, "stiff", "change=island goes", "norm_type=preconditioned")


def test_a_factor_of_a_singular_matrix_takes_another_step():
    holds_for(1466, "fallback", "balance=null space attached", "factor=auto")


@pytest.mark.parametrize("load_size", [1 + k / 31 for k in range(4)])
def test_gcr_accepts_no_x_that_its_recurrence_has_lost_behind_penalty_rows(load_size):
    """The strip is singular to working precision, so GMRES errs by 150%, and rounding decides each case."""
    outcome = check(2386, "fallback", load_size=load_size)
    assert "penalty=1e+30" in outcome.description and 0 < outcome.error < 1e5


@pytest.mark.parametrize("load_size", [1e9 * (1 + k / 11) for k in range(4)])
def test_gcr_accepts_no_x_whose_gap_has_outlived_a_restart(load_size):
    holds_for(4273, "fallback", "penalty=1e+30", "fault=indefinite", load_size=load_size)


@pytest.mark.parametrize("seed", [6244, 6444])
def test_minres_restarts_once_its_estimate_falls_without_the_true_residual(seed):
    holds_for(seed, "fallback", "fault=singular", "balance=exact")


def test_gcr_leaves_a_nearly_singular_strip_to_minres():
    holds_for(2957, "fallback", "contrast=1000000000.0", ", 2)")


@pytest.mark.parametrize("seed", [124, 232, 523, 844])
def test_gcr_does_not_end_on_a_recurrence_that_may_hide_errors(seed):
    holds_for(seed, "fallback")
