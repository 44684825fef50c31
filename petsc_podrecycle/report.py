"""What the solver tells of each solve."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SolveReport:
    """The figures of one solve, the same on every rank. `str` gives the monitor's line.

    Attributes
    ----------
    number : int
        The solve's index, from 0.
    reason : int
        PETSc's converged reason.
    iterations : int
        Those of stage 3, which the KSP reports.
    reduced_iterations : int
        Those of stage 2 and of the inner iteration.
    matvecs, pc_applications : int
        Products with A, of which a block counts its columns, and applications of the preconditioner.
    pc_rebuilt : bool
        Whether the preconditioner was set up for this solve.
    initial_residual, stage1_residual, stage2_residual, final_residual : float
        In the KSP's norm.
    true_residual : float or None
        ‖b − Ax‖ at the last check, if there was one.
    vectors_used, space_size, truncations : int
        The size of the space before and after the solve, and its truncations so far.
    peak_vectors : int
        Most vectors of length n in use.
    collectives, collective_bytes : int
        The solver's own reductions and broadcasts, which -log_view does not count.
    notes : tuple of str
        What was unusual; docs/troubleshooting.md explains each.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_podrecycle import PODRecycle
    >>> A = PETSc.Mat().createDense(4)
    >>> _ = A.setUp(), A.assemble(), A.shift(2)
    >>> x, b = A.createVecs()
    >>> b.set(1)
    >>> ksp = PETSc.KSP().createPython(PODRecycle())
    >>> ksp.getPC().setType("none")
    >>> ksp.setOperators(A)
    >>> ksp.solve(b, x)
    >>> report = ksp.getPythonContext().last_solve
    >>> report.iterations, report.initial_residual, report.space_size
    (1, 2.0, 1)
    """

    number: int
    reason: int
    iterations: int
    reduced_iterations: int
    matvecs: int
    pc_applications: int
    pc_rebuilt: bool
    initial_residual: float
    stage1_residual: float
    stage2_residual: float
    final_residual: float
    true_residual: float | None
    vectors_used: int
    space_size: int
    truncations: int
    peak_vectors: int
    collectives: int
    collective_bytes: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"PODRecycle solve {self.number}: residual {self.initial_residual:.3e}, "
            f"stage 1 {self.stage1_residual:.3e}, stage 2 {self.stage2_residual:.3e}, "
            f"stage 3 {self.final_residual:.3e}; iterations {self.iterations}, "
            f"space {self.vectors_used} -> {self.space_size}, truncations {self.truncations}"
        ) + "".join(f"; {note}" for note in self.notes)
