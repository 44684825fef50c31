"""Iteration counts on the fracture sequence of Parks, de Sturler, Mackey, Johnson and Maiti."""

import pytest
from launching import FRACTURE, needs_fracture
from problems import ALL_PRESETS, IS_COMPLEX, WORLD

from petsc_podrecycle.sequences.contender import CG, recycling
from petsc_podrecycle.sequences.discovery import find_systems
from petsc_podrecycle.sequences.race import race
from petsc_podrecycle.sequences.replay import replay

pytestmark = [pytest.mark.ranks, needs_fracture]


def counts(contenders, pc):
    results = race(replay(find_systems(FRACTURE)), contenders, {"pc_type": pc, "ksp_rtol": 1e-10})
    assert all(not result.failures and max(result.residuals) <= 1e-10 for result in results[1:])
    return {result.name: result.iterations for result in results}


@pytest.mark.skipif(WORLD.size > 1 or IS_COMPLEX, reason="ICC is sequential, and not for Hermitian matrices")
def test_icc():
    iterations = counts([CG, *(recycling(name, preset=name) for name in ALL_PRESETS)], "icc")
    total = {name: sum(each) for name, each in iterations.items()}
    assert total["fom"] == pytest.approx(total["CG"], rel=0.03)
    assert total["no_truncation"] == min(total.values()) <= 235
    assert total["pod"] <= 280
    assert total["auto"] <= 270 and sum(iterations["auto"][:3]) <= 150
    for name in ("pod_stage1", "pod_mixed", "pod_stage2"):
        assert total[name] == pytest.approx(total["pod"], rel=0.15)


def test_gamg():
    iterations = counts([CG, recycling("auto")], "gamg")
    assert sum(iterations["auto"]) <= sum(iterations["CG"]) / 3
