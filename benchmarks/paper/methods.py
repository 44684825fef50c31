"""Experiments 1, 2, 3 and 5: every method over a sequence, at one tolerance."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.backend.owned import owned
from petsc_podrecycle.sequences.runner import relative_residual
from petsc_podrecycle.sequences.system import System
from petsc_podrecycle.space.block import dense_view

from .sequence import StoredSequence, space_of

METHODS: dict[str, dict[str, Any]] = {
    "FOM": {"preset": "fom"},
    "No truncation": {"preset": "no_truncation"},
    "DF(100,0)": {"preset": "deflation"},
    "POD(100,0)": {"preset": "pod"},
    "POD(5,95)it stg1": {"preset": "pod_stage1"},
    "POD(5,95)it mixed": {"preset": "pod_mixed"},
    "POD(5,95)it stg2": {"preset": "pod_stage2"},
    "POD(5,95) stg1": {"preset": "pod_stage1", "inner": False},
    "auto": {},
}
WITH_OUTPUT_METRIC = ("POD(100,0)", "POD(5,95)it stg1", "POD(5,95) stg1")
CONDITIONED = "POD(5,95)it stg1"
OUTPUTS = 100
OUTPUT_TOLERANCES = 10.0 ** -np.arange(1, 9)


def reduced_matrix(matrix: PETSc.Mat, columns: Array) -> Array:
    """Zᴴ A Z on every rank."""
    with owned(dense_view(columns, matrix.getSize()[0], matrix.comm)) as basis:
        with owned(matrix.matMult(basis)) as images:
            return matrix.comm.tompi4py().allreduce(columns.conj().T @ images.getDenseArray())


def random_functionals(matrix: PETSc.Mat) -> PETSc.Mat:
    functionals = PETSc.Mat().createDense(((PETSc.DECIDE, OUTPUTS), matrix.getSizes()[1]))
    functionals.setUp()
    for local, row in enumerate(range(*functionals.getOwnershipRange())):
        functionals.getDenseArray()[local] = np.random.default_rng(row).random(matrix.getSize()[1])
    functionals.assemble()
    return functionals


class Observer:
    """The shared multigrid, noting the output error and the cost so far before each application."""

    def __init__(self, sequence: StoredSequence, functionals: PETSc.Mat | None) -> None:
        self._multigrid, self._functionals = sequence.multigrid, functionals
        self._event = PETSc.Log.Event("MatMult")

    def _counters(self) -> Array:
        return np.array([self._event.getPerfInfo()["count"], time.perf_counter()])

    def _output_error(self) -> float:
        if self._functionals is None:
            return np.nan
        with owned(self._functionals.createVecLeft()) as outputs:
            self._functionals.mult(self._solution, outputs)
            outputs.axpy(-1, self._exact_outputs)
            return float(outputs.norm() / self._exact_outputs.norm())

    def _sample(self) -> None:
        before = self._counters()
        products, seconds = before - self._start
        self._samples.append((self._output_error(), products, len(self._samples), seconds))
        self._start += self._counters() - before  # looking is free

    def apply(self, _: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self._sample()
        before = self._counters()
        self._multigrid.apply(source, target)
        self._start[0] += self._counters()[0] - before[0]

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        """As the solver's output matrix, whose products are not products with A."""
        assert self._functionals is not None
        self._functionals.mult(source, target)
        self._start[0] += 1  # PETSc counts this call, but not the one nested in it

    def solve(self, ksp: PETSc.KSP, system: System, exact: PETSc.Vec) -> Array:
        """Rows of (output error, matvecs, preconditioner applications, seconds); the last is the total."""
        self._solution, self._samples = system.solution, []
        if self._functionals is not None:
            self._exact_outputs = self._functionals * exact
        self._start = self._counters()
        ksp.solve(system.rhs, system.solution)
        self._sample()
        if ksp.getConvergedReason() <= 0 or relative_residual(system, system.solution) > ksp.rtol:
            raise RuntimeError(f"a solve missed its tolerance: {ksp.getPythonContext().last_solve}")
        samples = np.array(self._samples)
        samples[:, 1] += ksp.getPythonContext().last_solve.matvecs - samples[-1, 1]  # block products
        return samples


def _cost_to_reach(histories: list[Array], tolerance: float) -> list[float] | None:
    """Mean costs up to the first sample within `tolerance`, or the last; None if most never get there."""
    reached = [samples[samples[:, 0] <= tolerance] for samples in histories]
    if np.mean([len(rows) > 0 for rows in reached]) <= 0.5:
        return None
    ends = [rows[0] if len(rows) else samples[-1] for rows, samples in zip(reached, histories)]
    return np.mean(ends, axis=0)[1:].tolist()


def compare_methods(
    sequence: StoredSequence,
    tolerance: float,
    common: dict[str, Any],
    in_depth: bool,
    progress: Callable[[int], None],
) -> dict[str, Any]:
    """`in_depth` adds the condition numbers, the output metric and the output errors."""
    functionals = random_functionals(sequence.matrix) if in_depth else None
    methods, observer = dict(METHODS), Observer(sequence, functionals)
    if functionals is not None:
        outputs = PETSc.Mat().createPython(functionals.getSizes(), observer)
        outputs.setUp()
        methods |= {f"{name} CtC": {**METHODS[name], "output_matrix": outputs} for name in WITH_OUTPUT_METRIC}
    solvers = {
        name: sequence.solver(
            tolerance, observer, **options, **(common if name.startswith(("POD", "DF")) else {})
        )
        for name, options in methods.items()
    }
    histories: dict[str, list[Array]] = {name: [] for name in methods}
    conditions = []
    solution = sequence.matrix.createVecRight()
    for number, (rhs, exact) in enumerate(sequence):
        if in_depth and number:
            conditions.append(
                np.linalg.cond(reduced_matrix(sequence.matrix, space_of(solvers[CONDITIONED]).basis))
            )
        for name, ksp in solvers.items():
            histories[name].append(observer.solve(ksp, System(sequence.matrix, rhs, solution), exact))
        progress(number + 1)
    for ksp in solvers.values():
        ksp.destroy()
    result: dict[str, Any] = {
        "tolerance": tolerance,
        "costs": {
            name: np.mean([samples[-1, 1:] for samples in histories[name]], axis=0).tolist()
            for name in methods
        },
    }
    if in_depth:
        result["conditions"] = conditions
        result["output_costs"] = {
            name: [_cost_to_reach(histories[name], t) for t in OUTPUT_TOLERANCES] for name in methods
        }
    return result
