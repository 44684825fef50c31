"""A saddle point is split on every build, also where the kernels cannot run."""

import numpy as np
import pytest
import scipy.sparse as sp
from coupled import coupled
from grids import MULTIGRID, Grid, run_sequence
from problems import IS_COMPLEX

from petsc_podrecycle.clients import SOLVER

pytestmark = [pytest.mark.ranks, pytest.mark.builds]


@pytest.mark.parametrize("kind", ["rubber", "piezo"])
def test_a_hermitian_saddle_point(kind):
    systems = [coupled(kind, Grid(16, 12), step) for step in range(2)]
    turn = sp.diags(np.where(systems[0].is_second, np.exp(1j) if IS_COMPLEX else -1.0, 1))

    def turned(system):
        matrix, rhs, _, error = system.for_a_run()
        return (turn.conj() @ matrix @ turn).tocsr(), turn.conj() @ rhs, None, lambda x: error(turn @ x)

    options = {**SOLVER, **MULTIGRID, "ksp_podrecycle_fallback": "auto", "ksp_rtol": 1e-8, "ksp_max_it": 150}
    run = run_sequence(map(turned, systems), options, modes=systems[0].modes)
    assert min(run.reasons) > 0 and max(run.errors) < 1e-8
    assert {report.method for report in run.reports} == {"block triangle"}
