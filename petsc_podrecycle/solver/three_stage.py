"""The three-stage algorithm.

Step numbers are those of Algorithm 3 in K. Carlberg, V. Forstall and R. Tuminaro, "Krylov-subspace recycling
via the POD-augmented conjugate-gradient method", SIAM J. Matrix Anal. Appl. 37(3), 2016. Its loop over the
systems (step 2) is the user's program. docs/method.md lists where we depart from it.
"""

from __future__ import annotations

import numpy as np

from ..backend import events
from .augmentation import Augmentation, Update
from .cg import ITERATION_LIMIT, Breakdown
from .recovery import Recovery
from .stopping import Stopping
from .values import Point


def solve(method: Augmentation, stopping: Stopping, recovery: Recovery) -> int:
    """Steps 3 to 13: solve A x = b from the user's guess, and return the converged reason."""
    work = method.x.work

    def after_projection() -> int:
        method.aim_inner(stopping.norm)
        reason = recovery.follow(stopping.ask(Point.PROJECTION))
        stopping.stage2_norm = stopping.norm
        return reason

    # Steps 3-5, stage 1: x <- x + W (WᴴAW)⁻¹ Wᴴr, by a direct solve.
    with events.STAGE1:
        if (reduced := method.take_space()) is not None:
            scale = 0.0 if reduced.is_complete else float(np.linalg.norm(reduced.restrict(work.r.array)))
            method.restart()
            reason, stopping.stage1_norm = after_projection(), stopping.norm
            if reason:
                return reason

    # Steps 6-8, stage 2: CG on YᴴAY, A-orthogonal to W. Its directions join the augmenting basis.
    if reduced is not None and not reduced.is_complete:
        with events.STAGE2:
            reduced.extend(work.r.array, method.stage2_tolerance, scale)
            method.restart()
            if reason := after_projection():
                return reason

    # Steps 9-13, stage 3: PCG in the full space, A-orthogonal to the augmenting basis or, with `inner`,
    # to all of Y.
    reason = 0
    with events.STAGE3:
        while not (reason := reason or stopping.limit):
            try:
                method.aim_inner(stopping.norm)
                length = method.step()
                recovery.restore_orthogonality()
                if not (reason := recovery.follow(stopping.ask(Point.STEP, length))):
                    recovery.watch_progress()
            except Breakdown as breakdown:
                reason = recovery.after_breakdown(breakdown.reason)
    return recovery.out_of_iterations() if reason == ITERATION_LIMIT else reason


def update_space(update: Update) -> None:
    """Steps 14 to 31, after a converged solve with the directions V."""
    if update.needs_truncation:
        # Steps 24-28: compress Z = [Y, V] to an A-orthonormal Y, and choose W within it.
        with events.TRUNCATION:
            update.truncate()
    else:
        # Steps 14-23 and 30: Y <- [Y, V], and the admitted directions join W.
        update.add_directions()
