"""CG on the user's system, with the recycled space in its bases."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ..backend.arrays import Array
from .basis import ConjugateBasis
from .cg import AugmentedCG, Breakdown, Reason
from .convergence import Convergence
from .iterate import Iterate
from .reduced import ReducedSolver
from .spectrum import Lanczos


class Update(Protocol):
    """Lends the recycled space to a solve, and takes what the solve finds."""

    directions: ConjugateBasis

    @property
    def needs_truncation(self) -> bool: ...
    def start(self) -> ReducedSolver: ...
    def add_correction(self, in_space: Array, in_directions: Array | None) -> None: ...
    def add_step(self, cg: AugmentedCG, in_space: Array, in_directions: Array | None) -> None: ...
    def abandon(self) -> None: ...
    def add_directions(self) -> None: ...
    def truncate(self) -> None: ...


class Augmentation:
    """Tells `update` of every move of x. Without an update it is plain PCG. Collective."""

    def __init__(self, x: Iterate, test: Convergence, update: Update | None) -> None:
        self.x, self._work, self._test, self._update = x, x.work, test, update
        self._settings, self._log = x.preconditioner.context.settings, x.preconditioner.context.log
        self.cg, self.lanczos = AugmentedCG(x.work, test.uses_true_norm), Lanczos()
        self._reduced: ReducedSolver | None = None
        self.was_hindered = False  # by the space

    @property
    def stage2_tolerance(self) -> float:
        return self._settings.stage2_factor(self._test.tolerance) * self._test.tolerance

    def take_space(self) -> ReducedSolver | None:
        """None if there is none, or A is not definite on it."""
        if self._update is None:
            return None
        reduced = self._update.start()
        if reduced.is_usable:
            self._reduced, self.x.course.has_own_residual = reduced, True
            return reduced
        if reduced.basis.size:
            self.was_hindered = True
            self._log.note("space unused: A is not positive definite on it")
        if not self._is_short:
            self._work.start(bases=[self._update.directions])
            self.cg.restart(short=False)
        return None

    def leave_space(self, cause: str | None = None) -> None:
        """From the next restart on, be plain PCG. The space learns nothing from this solve."""
        if cause is not None:
            self.was_hindered = True
            self._log.note(f"space left: {cause}")
        if self._update is not None:
            self._update.abandon()
        self._update = self._reduced = None
        self._work.apply = self.x.preconditioner.apply

    def aim_inner(self, norm: float) -> None:
        """The inner iteration's tolerance follows the reduction that is still to be made."""
        if self._settings.inner and self._reduced is not None:
            tolerance = self._settings.inner_factor(self._test.tolerance) * self._test.reduction_from(norm)
            self._work.apply = self._reduced.covering(self.x.preconditioner.apply, tolerance)

    def restart(self, residual: Array | None = None) -> None:
        """Forget the recurrence, and make the residual, or a replacement for it, orthogonal to the bases."""
        bases = [] if self._reduced is None else [self._reduced.basis]
        if self._update is not None and not self._is_short:
            bases.append(self._update.directions)
        self._work.start(residual, bases)
        self.cg.restart(self._is_short)
        self.project()

    def project(self) -> None:
        if self._update is not None and self._work.bases:
            self._update.add_correction(*self._split(self._work.project()))

    def step(self) -> float:
        """Returns its length, |α| ‖M⁻¹r‖."""
        cg, course = self.cg, self.x.course
        cg.step()
        self.x.note_first_application()
        course.count_step(-math.log10(cg.rho_ratio) / 2 if cg.rho_ratio else 0.0)
        self.lanczos.add_step(cg.gamma / cg.rho, cg.rho_ratio)
        length = abs(cg.alpha) * self._work.z_norm
        course.longest_step, course.slowest = max(course.longest_step, length), self.lanczos.slowest
        if cg.rho < 0 or cg.gamma < 0:
            if self._work.bases or self.x.preconditioner.state.lag:
                raise Breakdown(Reason.DIVERGED_INDEFINITE_PC)
            self.leave_space()
        if self._update is not None:
            self._update.add_step(cg, *self._split(cg.coefficients))
        return length

    @property
    def _is_short(self) -> bool:
        return self._update is None or self._settings.orthogonalization == "cg"

    def _split(self, coefficients: list[Array]) -> tuple[Array, Array | None]:
        in_space = self._reduced.in_space(coefficients[0]) if self._reduced else np.zeros(0)
        return in_space, None if self._is_short else coefficients[-1]
