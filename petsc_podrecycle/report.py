"""What the solver tells of each solve."""

from __future__ import annotations

from dataclasses import dataclass, field


def _ratio(extremes: tuple[float, float] | None) -> float | None:
    if extremes is None:
        return None
    least, greatest = sorted(map(abs, extremes))
    return greatest / least if least else float("inf")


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
    eigenvalues, deflated_eigenvalues : (float, float) or None
        Estimates of the least and greatest eigenvalue of the preconditioned operator: as plain CG meets it,
        and with the space taken out. None if the solve took no step. They are Ritz values, so a short solve
        gives too narrow a range; the first pair's least value comes from earlier systems too.
    method : str
        At the end: multigrid, smoother, factor, block triangle, scaled rows, GAMG, or another PC's type.
    rebuilt : tuple of str
        Its parts that were built for this solve.
    seconds : float
        The mean over the ranks, with RecycledGAMG's set-up. Reports that differ in it alone are equal.
    condition, deflated_condition : float or None
        The ratios of those pairs.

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
    eigenvalues: tuple[float, float] | None = None
    deflated_eigenvalues: tuple[float, float] | None = None
    method: str = ""
    rebuilt: tuple[str, ...] = ()
    seconds: float = field(default=0.0, compare=False)

    @property
    def condition(self) -> float | None:
        return _ratio(self.eigenvalues)

    @property
    def deflated_condition(self) -> float | None:
        return _ratio(self.deflated_eigenvalues)

    def __str__(self) -> str:
        estimates = ""
        if self.eigenvalues:
            least, greatest = self.eigenvalues
            estimates = (
                f"; eigenvalues {least:.2e} to {greatest:.2e}, condition {self.condition:.3g}, "
                f"with the space {self.deflated_condition:.3g}"
            )
        tail = (
            f"; method {self.method}, rebuilt {' + '.join(self.rebuilt) or 'nothing'}, {self.seconds:.3f} s"
        )
        return (
            (
                f"PODRecycle solve {self.number}: residual {self.initial_residual:.3e}, "
                f"stage 1 {self.stage1_residual:.3e}, stage 2 {self.stage2_residual:.3e}, "
                f"stage 3 {self.final_residual:.3e}; iterations {self.iterations}, "
                f"space {self.vectors_used} -> {self.space_size}, truncations {self.truncations}{estimates}"
            )
            + "".join(f"; {note}" for note in self.notes)
            + tail
        )
