"""Experiments 4 and 6: truncate after ten systems with each kind of weights, and solve the eleventh."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle.backend.arrays import Array, adjoint, inner
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.sequences.system import System
from petsc_podrecycle.truncation.eigensolvers import Lapack
from petsc_podrecycle.truncation.pod import pod, snapshot_weights
from petsc_podrecycle.truncation.whitening import Whitening, whiten

from .methods import Observer, random_functionals, reduced_matrix
from .sequence import StoredSequence, space_of

TRAINING, TOLERANCE = 10, 1e-6
TIGHT_TOLERANCE = 1e-8  # of the residual, where TOLERANCE is that of the outputs


def ideal_weights(gram: Array, restricted_rhs: Array) -> Array:
    """η = (ZᴴAZ)⁺ Zᴴb for the coming system, which a real truncation cannot know."""
    back = whiten(gram).inverse_factor
    return back @ (adjoint(back) @ restricted_rhs)


class Training:
    """The directions Z of the first systems, and the next system, which `sequence` then holds."""

    def __init__(self, sequence: StoredSequence, tolerance: float) -> None:
        self._sequence, self._tolerance, systems = sequence, tolerance, iter(sequence)
        self.solution = sequence.matrix.createVecRight()
        with owned(sequence.solver(tolerance, preset="no_truncation")) as learner:
            for _ in range(TRAINING):
                learner.solve(next(systems)[0], self.solution)
            self.snapshots, history = space_of(learner).basis.copy(order="F"), space_of(learner).history
        self.whitening: Whitening = whiten(reduced_matrix(sequence.matrix, self.snapshots))
        self.weights = {scheme: snapshot_weights(history, scheme) for scheme in ("previous", "rbf")}
        self.rhs, self.exact = next(systems)

    def modes(self, weights: Array, outputs: Array | None = None) -> Array:
        """As coefficients of Z. `outputs` is C Z."""
        back = self.whitening.inverse_factor
        found = pod(self.whitening.factor * weights, Lapack(), None if outputs is None else outputs @ back)
        return self.solution.comm.tompi4py().bcast(back @ found.columns)

    def solver(self, modes: Array, preconditioner: Any = None) -> PETSc.KSP:
        ksp = self._sequence.solver(self._tolerance, preconditioner, preset="no_truncation")
        ksp.setUp()
        space, kept = space_of(ksp), modes.shape[1]
        space.resize(space.vectors.capacity, kept)
        space.vectors.array[:, :kept] = self.snapshots @ modes
        space.append(np.ones(kept, bool), np.zeros((kept, 0)))
        return ksp


def compare_weights(sequence: StoredSequence, sizes: list[int]) -> dict[str, Any]:
    """Under the energy metric."""
    matrix, training = sequence.matrix, Training(sequence, TOLERANCE)
    restricted = matrix.comm.tompi4py().allreduce(inner(training.snapshots, training.rhs.array_r))
    ideal = ideal_weights(reduced_matrix(matrix, training.snapshots), restricted)
    result: dict[str, Any] = {"sizes": sizes, "snapshots": len(ideal), "residuals": {}, "iterations": {}}
    for name, weights in {"ideal": ideal, **training.weights}.items():
        modes, reports = training.modes(weights), []
        for size in sizes:
            with owned(training.solver(modes[:, :size])) as ksp:
                ksp.solve(training.rhs, training.solution)
                reports.append(ksp.getPythonContext().last_solve)
        result["residuals"][name] = [report.stage2_residual / report.initial_residual for report in reports]
        result["iterations"][name] = [report.iterations for report in reports]
    return result


def compare_output_weights(sequence: StoredSequence, sizes: list[int]) -> dict[str, Any]:
    """Under the output metric: the iterations until the outputs meet the tolerance."""
    training, functionals = Training(sequence, TIGHT_TOLERANCE), random_functionals(sequence.matrix)
    observer, comm = Observer(sequence, functionals), sequence.matrix.comm.tompi4py()

    def outputs_of(values: Array) -> Array:
        training.solution.setArray(values)
        with owned(functionals * training.solution) as own:
            return np.concatenate(comm.allgather(own.array_r.copy()))

    outputs = np.column_stack([outputs_of(column) for column in training.snapshots.T])
    ideal = np.linalg.pinv(outputs) @ outputs_of(training.exact.array_r)  # η = (C Z)⁺ C x*
    result: dict[str, Any] = {"sizes": sizes, "iterations": {}}
    for name, weights in {"ideal": ideal, **training.weights}.items():
        modes, counts = training.modes(weights, outputs), result["iterations"].setdefault(name, [])
        for size in sizes:
            with owned(training.solver(modes[:, :size], observer)) as ksp:
                ksp.setTolerances(rtol=TIGHT_TOLERANCE / 10)  # so that the outputs get to theirs first
                samples = observer.solve(
                    ksp, System(sequence.matrix, training.rhs, training.solution), training.exact
                )
            counts.append(int(samples[samples[:, 0] <= TOLERANCE][0, 2]))
    return result
