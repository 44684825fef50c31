"""The course of one solve: assemble its parts, run the three stages, update the space, report."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from ..backend.owned import owned
from ..policy.payoff import Payoff
from ..policy.refresh import RefreshPolicy
from ..report import SolveReport
from ..settings import Settings
from ..solver import three_stage
from ..solver.cg import NAN_OR_INF
from ..solver.convergence import Convergence
from ..solver.iterate import Iterate
from ..solver.iteration import Iteration
from ..solver.operator import Operator
from ..solver.preconditioner import Preconditioner
from ..solver.recovery import Recovery
from ..solver.stopping import StoppingRule
from ..space.recycled import RecycledSpace
from .metering import SolveMeter
from .output_metric import OUTPUT_MATRIX
from .update import SpaceUpdate

PC_FAILED = -11  # petsc4py's name for it depends on the version
COPIES = 6  # of b, the guess, the first residual, two solutions, and one temporary


class Solve:
    """`cleanup` ends what it holds."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        x: Iterate,
        operator: Operator,
        preconditioner: Preconditioner,
        space: RecycledSpace,
        settings: Settings,
        refresh: RefreshPolicy | None,
        cleanup: ExitStack,
    ) -> None:
        self._operator, self._preconditioner = operator, preconditioner
        self._space, self._settings, self._refresh = space, settings, refresh
        self._has_space, self._payoff = not space.busy, Payoff(**space.payoff)
        self._update: SpaceUpdate | None = None
        self._notes: list[str] = []
        if not self._has_space:
            self._notes.append("plain CG: an enclosing solver is using the space")
        elif settings.adaptive and self._payoff.resting:
            self._notes.append("plain CG: recycling does not pay at present")
        else:
            output_matrix = None
            if settings.output_matrix is not None:
                output_matrix = cleanup.enter_context(owned(ksp.query(OUTPUT_MATRIX)))
            self._update = SpaceUpdate(
                space, operator, settings, output_matrix, lambda: self._meter.forecast()
            )
            cleanup.enter_context(space.lent())
        cleanup.callback(vars(self).clear)  # the forecast closes a cycle, which would hold the vectors

        convergence = Convergence(ksp, operator)
        # A solver that has learned nothing yet repeats CG's iterates to the last.
        smooths = settings.adaptive and convergence.uses_true_norm and space.size > 0
        self._iteration = Iteration(x, operator, preconditioner, settings, self._update)
        self._stopping = StoppingRule(convergence, self._iteration, operator, settings, smooths)
        self._recovery = Recovery(self._iteration, self._stopping, operator, preconditioner, refresh)
        self._meter = SolveMeter(
            space, self._payoff, operator, preconditioner, self._iteration, self._stopping
        )

    def run(self, ksp: PETSc.KSP, number: int) -> SolveReport:
        stopping, was_kept = self._stopping, self._preconditioner.is_kept
        last = self._space.last_solution if self._has_space else None
        reason = stopping.at_guess() or (stopping.at_last_solution(*last) if last else 0)
        needs_work = not reason
        if needs_work:
            reason = three_stage.solve(self._iteration, stopping, self._recovery)
            self._iteration.x.publish()
        if reason == NAN_OR_INF and self._preconditioner.has_failed():
            reason = PC_FAILED
        self._operator.collectives.sum()  # raises here if a monitor failed in the last iteration
        ksp.setConvergedReason(reason)
        if reason > 0 and self._has_space and needs_work:
            self._learn(was_kept)
        return self._report(number, reason)

    def _learn(self, was_kept: bool) -> None:
        update, increment = self._update, self._iteration.x.increment
        (energy,) = self._operator.collectives.sum(np.vdot(increment, self._iteration.first_residual).real)
        if self._settings.adaptive:
            self._meter.note_payoff(update.vectors_used if update else 0, energy)
        if self._refresh is not None:
            self._meter.note_refresh(self._refresh, was_kept)
        if update is not None and not update.is_abandoned and self._settings.recycles:
            three_stage.update_space(update)
            self._payoff.note_mix(update.mix)
        solution = (increment, energy) if self._settings.recycles else None
        self._space.note_solve(self._operator.version, solution, dict(vars(self._payoff)))

    def _report(self, number: int, reason: int) -> SolveReport:
        operator, stopping, update = self._operator, self._stopping, self._update
        return SolveReport(
            number=number,
            reason=int(reason),
            iterations=self._iteration.count,
            reduced_iterations=update.reduced.iterations if update and update.reduced else 0,
            matvecs=operator.products,
            pc_applications=self._preconditioner.applications,
            pc_rebuilt=self._preconditioner.rebuilt,
            initial_residual=stopping.initial_norm,
            stage1_residual=stopping.stage1_norm,
            stage2_residual=stopping.stage2_norm,
            final_residual=stopping.norm,
            true_residual=stopping.true_norm,
            vectors_used=update.vectors_used if update else 0,
            space_size=self._space.size,
            truncations=self._space.truncations,
            peak_vectors=operator.work_vectors + COPIES + (update.peak_vectors if update else 0),
            collectives=operator.collectives.count,
            collective_bytes=operator.collectives.bytes,
            notes=(*self._notes, *self._iteration.notes),
        )
