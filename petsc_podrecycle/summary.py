"""What the solver tells of a whole run."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

MOST_DECISIONS, MOST_TIPS = 10, 3


@dataclass
class Summary:
    """The figures of all solves so far, the same on every rank. `str` gives the printed summary.

    Attributes
    ----------
    solves, failures, iterations : int
        The failures are the solves with a negative reason.
    methods : Counter of str
        The solves by the preconditioner's method at their end.
    seconds : dict of str to float
        By part, as means over the ranks. They lack PETSc's set-up of a PC other than RecycledGAMG.
    peak_megabytes : dict of str to float
        By part, summed over the ranks. They are estimates from the parts' sizes.
    abandoned : dict of str to tuple
        The iterations and the seconds of each kind of attempt that was given up. The totals hold them too.
    decisions : Counter of str
        What was built, changed or unusual, each with its reason, and in how many solves.
    tips : tuple of str
        Up to three changes that these figures suggest, the most promising first.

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
    >>> summary = ksp.getPythonContext().summary
    >>> summary.solves, summary.iterations, summary.methods["none"]
    (1, 1, 1)
    """

    solves: int = 0
    failures: int = 0
    iterations: int = 0
    methods: Counter[str] = field(default_factory=Counter)
    seconds: dict[str, float] = field(default_factory=dict)
    peak_megabytes: dict[str, float] = field(default_factory=dict)
    decisions: Counter[str] = field(default_factory=Counter)
    tips: tuple[str, ...] = ()
    abandoned: dict[str, tuple[int, float]] = field(default_factory=dict)
    title: str = field(default="PODRecycle", repr=False)

    def __str__(self) -> str:
        total = sum(self.seconds.values())
        methods = ", ".join(f"{count} with {name}" for name, count in self.methods.items())
        lines = [
            f"{self.title} summary: {self.solves} solves ({methods}), {self.failures} failed, "
            f"{self.iterations} iterations, {total:.3g} s",
            "  time",
            *(
                f"    {part:32}{spent:9.3f} s {spent / (total or 1):4.0%}"
                for part, spent in self.seconds.items()
            ),
            *["  of that, abandoned"] * bool(self.abandoned),
            *(
                f"    {attempt:32}{spent:9.3f} s {spent / (total or 1):4.0%}, {iterations} iterations"
                for attempt, (iterations, spent) in self.abandoned.items()
            ),
            "  peak memory, estimated for all ranks",
            *(f"    {part:32}{size:9.1f} MB" for part, size in self.peak_megabytes.items()),
        ]
        told = [f"    {count:4} x {text}" for text, count in self.decisions.most_common(MOST_DECISIONS)]
        told += [f"    and {len(self.decisions) - len(told)} more"] * (len(self.decisions) > len(told))
        tips = [f"    - {tip}" for tip in self.tips]
        return "\n".join([*lines, *["  decisions"] * bool(told), *told, *["  tips"] * bool(tips), *tips])
