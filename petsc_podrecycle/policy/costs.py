"""What recycling costs, in iterations of plain PCG."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

SMALL = 10_000  # rows below which a solve takes milliseconds and only iterations count
# Time per flop, relative to a sparse matrix-vector product.
BLOCK_PRODUCT_TIME, GEMV_TIME, GEMM_TIME = 0.5, 0.7, 0.2
MATRIX_FREE_PRODUCT = 0.7  # of an iteration, at least: it runs the user's code, whatever flops that logs
REDUCED_PROBLEMS = 2e5  # flops for each vector of the space
# For work that logs no flops, such as hypre's or a shell's.
UNLOGGED_PRODUCT_PER_ROW, UNLOGGED_PRECONDITIONER = 200, 6


@dataclass(frozen=True)
class Costs:
    """Flops summed over the ranks; `column` is the share of a product that one column of A Y costs."""

    rows: int
    product: float
    iteration: float
    column: float
    is_matrix_free: bool = False

    @classmethod
    def from_flops(
        cls,
        rows: int,
        product: float,
        preconditioner: float,
        is_diagonal: bool,
        column: float,
        is_matrix_free: bool,
    ) -> Costs:
        product = product or UNLOGGED_PRODUCT_PER_ROW * rows
        if not is_diagonal and preconditioner < rows:
            preconditioner = UNLOGGED_PRECONDITIONER * product
        return cls(rows, product, product + preconditioner + 12 * rows * GEMV_TIME, column, is_matrix_free)

    def overhead(self, size: Any, iterations: Any) -> Any:
        """Of one solve with a space of `size` vectors. The arguments may be arrays."""
        rotations = 1 if self.column else 2  # an unchanged matrix has A Y rotated, not recomputed
        per_row = 2 * size * (size + rotations * (size + iterations)) * GEMM_TIME
        per_row = per_row + (6 * size + (4 * size + 8) * iterations) * GEMV_TIME
        flops = self.rows * per_row + size * (self.column * self.product + REDUCED_PROBLEMS)
        modelled = flops / self.iteration * (self.rows >= SMALL)
        return (
            np.maximum(modelled, MATRIX_FREE_PRODUCT * self.column * size)
            if self.is_matrix_free
            else modelled
        )
