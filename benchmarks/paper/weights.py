"""Experiment 4: truncate after ten systems with each kind of weights, and solve the eleventh."""

from __future__ import annotations

from typing import Any

import numpy as np

from petsc_podrecycle.backend.arrays import Array, adjoint, inner
from petsc_podrecycle.truncation.eigensolvers import Lapack
from petsc_podrecycle.truncation.pod import pod, snapshot_weights
from petsc_podrecycle.truncation.whitening import whiten

from .methods import reduced_matrix
from .sequence import StoredSequence, space_of

TRAINING, TOLERANCE = 10, 1e-6


def ideal_weights(gram: Array, restricted_rhs: Array) -> Array:
    """η = (ZᴴAZ)⁺ Zᴴb for the coming system, which a real truncation cannot know."""
    back = whiten(gram).inverse_factor
    return back @ (adjoint(back) @ restricted_rhs)


def compare_weights(sequence: StoredSequence, sizes: list[int]) -> dict[str, Any]:
    matrix, systems = sequence.matrix, iter(sequence)
    learner, solution = sequence.solver(TOLERANCE, preset="no_truncation"), matrix.createVecRight()
    for _ in range(TRAINING):
        learner.solve(next(systems)[0], solution)
    snapshots, history = space_of(learner).basis, space_of(learner).history
    whitening = whiten(reduced_matrix(matrix, snapshots))

    rhs, _ = next(systems)
    restricted = matrix.comm.tompi4py().allreduce(inner(snapshots, rhs.array_r))
    weights = {
        "ideal": ideal_weights(reduced_matrix(matrix, snapshots), restricted),
        **{scheme: snapshot_weights(history, scheme) for scheme in ("previous", "rbf")},
    }
    result: dict[str, Any] = {"sizes": sizes, "snapshots": len(history), "residuals": {}, "iterations": {}}
    for name, values in weights.items():
        modes = whitening.inverse_factor @ pod(whitening.factor * values, Lapack()).columns
        modes = matrix.comm.tompi4py().bcast(modes)
        reports = []
        for size in sizes:
            ksp = sequence.solver(TOLERANCE, preset="no_truncation")
            ksp.setUp()
            space, kept = space_of(ksp), modes[:, :size].shape[1]
            space.resize(space.vectors.capacity, kept)
            space.vectors.array[:, :kept] = snapshots @ modes[:, :kept]
            space.append(np.ones(kept, bool), np.zeros((kept, 0)))
            ksp.solve(rhs, solution)
            reports.append(ksp.getPythonContext().last_solve)
            ksp.destroy()
        result["residuals"][name] = [report.stage2_residual / report.initial_residual for report in reports]
        result["iterations"][name] = [report.iterations for report in reports]
    learner.destroy()
    return result
