"""What the solver tells of each solve."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SolveReport:
    """The figures of one solve, the same on every rank. docs/options.md describes the fields."""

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
