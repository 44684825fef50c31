"""The state of one solve: x, CG's recurrence, and the bases that augment it."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..backend.arrays import Array
from ..backend.vectors import Vector
from ..policy.reuse import Progress
from ..settings import Settings
from .basis import ConjugateBasis
from .cg import AugmentedCG, Breakdown, Reason
from .iterate import Iterate
from .operator import Operator
from .preconditioner import Preconditioner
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


class Conditions(NamedTuple):
    """How a solve has gone so far, as values for the stopping criteria."""

    steps: int
    restarts: int
    is_augmented: bool
    has_guess: bool
    is_private: bool  # r has come from something other than the user's matrix
    has_fixed_rows: bool  # by a penalty
    has_broken_down: bool  # as plain CG
    has_fallen_back: bool
    slowest: float  # Rayleigh quotient of M⁻¹A among the directions
    known_slowest: float  # an eigenvalue of M⁻¹A that earlier solves have shown, and that may still hide
    longest_step: float  # α ‖M⁻¹r‖
    has_lagged_pc: bool
    fresh_contraction: float  # of ‖r‖ in one step, had the PC not been lagged; 1 if it was not
    contrast: float  # as the PC's state has it


class Iteration:
    """Moves x and r, and tells `update` of every move. Without an update it is plain PCG."""

    def __init__(
        self,
        x: Iterate,
        operator: Operator,
        preconditioner: Preconditioner,
        settings: Settings,
        update: Update | None,
    ) -> None:
        self.x, self.preconditioner, self._settings, self._update = x, preconditioner, settings, update
        self.cg = AugmentedCG(operator, self._precondition, operator.vector(), x.vec)
        self._reduced: ReducedSolver | None = None
        self.operator, self._inner_tolerance = operator, 0.0
        self._rhs_norms: dict[int, float] = {}  # ‖M⁻¹b‖, by the generation of M
        self.restarts = 0
        self.has_broken_down = self.has_fallen_back = False
        self.is_private = operator.has_fast_copy
        self.was_hindered = False  # by the space
        self.has_fixed_rows = False
        self.count, self.lanczos = 0, Lanczos()
        self._steps, self._digits = 0, 0.0  # with the present PC, and the fall of √ρ in them
        self.known_slowest, self.longest_step = 1.0, 0.0
        self.notes: list[str] = []
        self.first_residual = x.rhs if x.guess is None else x.true_residual(self.cg.image)
        self.cg.residual.assign(self.first_residual)
        self.first_norm = operator.norm(self.first_residual)

    def true_residual(self) -> Array:
        self.complete_dirichlet_rows()
        return self.x.true_residual(self.cg.image)

    def complete_dirichlet_rows(self) -> None:
        """In Aᵀ the kept columns make those unknowns follow from the others, and act on none."""
        if self.operator.transposed and self.operator.dirichlet_rows is not None:
            values = self._dirichlet_values(self.x.true_residual(self.cg.image))
            with self.x.vec as entries:
                entries += values

    def preconditioned(self, values: Array) -> Array:
        return self.operator.image_of(values, self.preconditioner.apply)

    def preconditioned_rhs_norm(self) -> float:
        generation = self.preconditioner.state.generation
        if generation not in self._rhs_norms:
            self._rhs_norms[generation] = self.operator.norm(self.preconditioned(self._eliminated_rhs()))
        return self._rhs_norms[generation]

    def _dirichlet_values(self, rhs: Array) -> Array | None:
        """What solves the Dirichlet rows, and 0 elsewhere. None unless A keeps their columns."""
        rows, diagonal = self.operator.dirichlet_rows, self.operator.diagonal
        return None if rows is None or diagonal is None else rows * rhs / np.where(rows, diagonal.values, 1)

    def _eliminated_rhs(self) -> Array:
        """b of the symmetric problem, which is the one that M stands for."""
        rhs = self.x.rhs
        if (values := self._dirichlet_values(rhs)) is None:
            return rhs
        return np.where(values != 0, rhs, rhs - self.operator.image_of(values))

    def solve_dirichlet_rows(self) -> None:
        """What is left is symmetric, although the matrix keeps their columns."""
        values = self._dirichlet_values(self.first_residual)
        if values is not None and self.operator.collectives.sum(values.any())[0]:
            self.solve_rows(values)

    @property
    def progress(self) -> Progress:
        return Progress(max(0, self._steps - 1), self._digits, self.is_augmented, self.has_fallen_back)

    @property
    def is_augmented(self) -> bool:
        return bool(self.cg.bases)

    @property
    def conditions(self) -> Conditions:
        pc = self.preconditioner.state
        return Conditions(
            self.count,
            self.restarts,
            self.is_augmented,
            self.x.guess is not None,
            self.is_private,
            self.has_fixed_rows,
            self.has_broken_down,
            self.has_fallen_back,
            self.lanczos.slowest,
            self.known_slowest,
            self.longest_step,
            pc.is_lagged,
            pc.fresh_contraction if pc.is_lagged else 1.0,
            pc.contrast,
        )

    def fix_rows(self, values: Array | None) -> None:
        """Move the values of penalty rows into the guess: their energy would drown all else in the space."""
        if values is not None:
            self.has_fixed_rows = True
            self.solve_rows(values)

    def solve_rows(self, values: Array) -> None:
        """Add to the guess what solves some rows exactly."""
        self.x.improve_guess(values)
        residual = self.true_residual()
        residual[(values != 0) & (abs(residual) <= 4 * np.finfo(float).eps * abs(self.x.rhs))] = 0
        self.first_residual = residual
        self.back_to_guess()

    def augment(self) -> ReducedSolver | None:
        """Take the recycled space into use. None if there is none, or A is not definite on it."""
        if self._update is None:
            return None
        reduced = self._update.start()
        if reduced.is_usable:
            self._reduced, self.is_private = reduced, True
        else:
            if reduced.basis.size:
                self.was_hindered = True
                self.notes.append("space unused: A is not positive definite on it")
            if not self._is_short:
                self.cg.restart(self._bases(), short=False)
        return self._reduced

    def restart(self, residual: Array | None = None) -> None:
        """Forget the recurrence, and make the residual, or a replacement for it, orthogonal to the bases."""
        if residual is not None:
            self.cg.residual.assign(residual)
        self.cg.restart(self._bases(), self._is_short)
        self.project()

    def project(self) -> None:
        if self._update is not None and self.cg.bases:
            self._update.add_correction(*self._split(self.cg.project()))

    def replace_residual(self, residual: Array) -> None:
        """The recurrence has drifted from b − A x. A stale copy of A would do that, so it is checked."""
        self.restarts += 1
        if self.operator.drop_stale_copy():
            self.leave_space("the matrix changed after the set-up")
        self.restart(residual)

    def aim_inner(self, tolerance: float) -> None:
        """Set the inner iteration's tolerance, which follows the reduction still to be made."""
        self._inner_tolerance = tolerance

    def step(self) -> None:
        cg = self.cg
        cg.step()
        self.longest_step = max(self.longest_step, abs(cg.alpha) * cg.z_norm)
        self._note_rhs_norm()
        self.count_step(cg.digits_gained)
        self.lanczos.add_step(cg.gamma / cg.rho, cg.rho_ratio)
        if cg.rho < 0 or cg.gamma < 0:
            if cg.bases or self.preconditioner.state.is_lagged:
                raise Breakdown(Reason.DIVERGED_INDEFINITE_PC)
            self.leave_space()
        if self._update is not None:
            self._update.add_step(cg, *self._split(cg.coefficients))

    def _note_rhs_norm(self) -> None:
        if not self.count and self.x.guess is None and not self.cg.bases:  # r was b
            self._rhs_norms[self.preconditioner.state.generation] = self.cg.z_norm

    def count_step(self, digits: float) -> None:
        self.count, self._steps, self._digits = self.count + 1, self._steps + 1, self._digits + digits

    def note_new_pc(self) -> None:
        self._steps, self._digits = 0, 0.0

    def solve_directly(self) -> float:
        """x <- x + M⁻¹ r, for an M that is A itself. Returns the length of that step."""
        step = self.cg.precondition()
        self._note_rhs_norm()
        self.count_step(0.0)
        self.lanczos.add_step(1.0, 0.0)
        self.x.vec.axpy(1.0, step.vec)
        self._start_from_x()
        return self.cg.z_norm

    def move_to(self, values: Array) -> None:
        with self.x.vec as entries:
            entries[:] = values
        self._start_from_x()

    def _start_from_x(self) -> None:
        self.cg.residual.assign(self.true_residual())
        self.cg.restart((), short=True)

    def jump(self, increment: Array) -> None:
        """x <- x + increment, before the space is in use."""
        self.cg.direction.assign(increment)
        self.x.vec.axpy(1.0, self.cg.direction.vec)
        self._start_from_x()

    def back_to_guess(self) -> None:
        self.x.back_to_guess()
        self.cg.residual.assign(self.first_residual)
        self.cg.restart((), short=True)

    def leave_space(self, cause: str | None = None) -> None:
        """From the next restart on, be plain PCG. The space learns nothing from this solve."""
        if cause is not None:
            self.was_hindered = True
            self.notes.append(f"space left: {cause}")
        if self._update is not None:
            self._update.abandon()
        self._update = self._reduced = None

    @property
    def _is_short(self) -> bool:
        return self._update is None or self._settings.orthogonalization == "cg"

    def _bases(self) -> list[ConjugateBasis]:
        bases = [] if self._reduced is None else [self._reduced.basis]
        return bases if self._update is None or self._is_short else [*bases, self._update.directions]

    def _split(self, coefficients: list[Array]) -> tuple[Array, Array | None]:
        in_space = self._reduced.in_space(coefficients[0]) if self._reduced else np.zeros(0)
        return in_space, None if self._is_short else coefficients[-1]

    def _precondition(self, residual: Vector, result: Vector) -> None:
        self.preconditioner.apply(residual, result)
        if self._settings.inner and self._reduced is not None:
            self._reduced.cover(result, self._inner_tolerance)
