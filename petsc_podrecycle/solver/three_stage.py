"""The three-stage algorithm.

Step numbers are those of Algorithm 3 in K. Carlberg, V. Forstall and R. Tuminaro, "Krylov-subspace recycling
via the POD-augmented conjugate-gradient method", SIAM J. Matrix Anal. Appl. 37(3), 2016. Its loop over the
systems (step 2) is the user's program. docs/method.md lists where we depart from it.
"""

from __future__ import annotations

import numpy as np

from ..backend import events
from .cg import Breakdown
from .iteration import Iteration, Update
from .recovery import Recovery
from .reduced import ReducedSolver
from .stopping import ITERATION_LIMIT, StoppingRule


def solve(iteration: Iteration, stopping: StoppingRule, recovery: Recovery) -> int:
    """Steps 3 to 13: solve A x = b from the user's guess, and return the converged reason."""
    # Steps 3-5, stage 1: x <- x + W (WᴴAW)⁻¹ Wᴴr, by a direct solve.
    with events.STAGE1:
        reduced = iteration.augment()
        if reduced is not None:
            scale = _restricted_norm(iteration, reduced)
            iteration.restart()
            if reason := stopping.after_stage1():
                return reason

    # Steps 6-8, stage 2: CG on YᴴAY, A-orthogonal to W. Its directions join the augmenting basis.
    if reduced is not None and not reduced.is_complete:
        with events.STAGE2:
            reduced.extend(iteration.cg.residual.array, stopping.stage2_tolerance, scale)
            iteration.restart()
            if reason := stopping.after_stage2():
                return reason

    # Steps 9-13, stage 3: PCG in the full space, A-orthogonal to the augmenting basis or, with `inner`,
    # to all of Y.
    reason = 0
    with events.STAGE3:
        while not reason:
            try:
                while not (reason := stopping.at_limit()):
                    iteration.aim_inner(stopping.inner_tolerance)
                    iteration.step()
                    recovery.restore_orthogonality()
                    if reason := stopping.after_step():
                        break
                    recovery.watch_progress(stopping.norm)
            except Breakdown as breakdown:
                reason = recovery.after_breakdown(breakdown.reason)
    return stopping.out_of_iterations() if reason == ITERATION_LIMIT else reason


def update_space(update: Update) -> None:
    """Steps 14 to 31, after a converged solve with the directions V."""
    if update.needs_truncation:
        # Steps 24-28: compress Z = [Y, V] to an A-orthonormal Y, and choose W within it.
        with events.TRUNCATION:
            update.truncate()
    else:
        # Steps 14-23 and 30: Y <- [Y, V], and the admitted directions join W.
        update.add_directions()


def _restricted_norm(iteration: Iteration, reduced: ReducedSolver) -> float:
    """‖Yᴴr‖, to which stage 2's tolerance is relative."""
    if reduced.is_complete:
        return 0.0
    return float(np.linalg.norm(reduced.restrict(iteration.cg.residual.array)))
