"""Random life cycles of both contexts. After each step, a positive reason must mean a right answer."""

import gc
import os

import numpy as np
import pytest
import scipy.sparse as sp
from changing import CONVERTED, KINDS, OF_PATTERN, OF_VALUES, Changing, membrane
from coupled import KINDS as COUPLINGS
from coupled import coupled
from grids import MULTIGRID, Grid, configured, sparse_mat, tied
from hypothesis import HealthCheck, Phase, Verbosity, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, gathered, raises, to_vec

from petsc_podrecycle import release_space
from petsc_podrecycle.clients import RECYCLED_GAMG, SOLVER
from petsc_podrecycle.direct.packages import Form, package_for

pytestmark = [pytest.mark.ranks, pytest.mark.builds]
RTOL = 1e-8
CAN_PIVOT = package_for(Form.LU, WORLD.size) and not IS_COMPLEX
CYCLES = int(os.environ.get("PODRECYCLE_LIFE_CYCLES", 25 if WORLD.size == 1 else 10))


def under(prefix, options):
    return {prefix + name: value for name, value in options.items()}


FACTOR, FALLBACK = {**RECYCLED_GAMG, "pc_recycledgamg_factor": "always"}, {"ksp_podrecycle_fallback": "auto"}
if not package_for(Form.CHOLESKY, WORLD.size):
    FACTOR = RECYCLED_GAMG
BOTH, TRUE_NORM = {**SOLVER, **MULTIGRID}, {"ksp_norm_type": "unpreconditioned"}
SMOOTHING = {"ksp_type": "chebyshev", "ksp_max_it": 3, "ksp_norm_type": "none", **MULTIGRID}
LINEUPS = {
    "both": BOTH,
    "shared": {**BOTH, "ksp_podrecycle_space": "shared"},
    "preconditioned norm": {**BOTH, "ksp_norm_type": "preconditioned"},
    "natural norm, shared": {**BOTH, "ksp_norm_type": "natural", "ksp_podrecycle_space": "shared"},
    "kept Jacobi": {**SOLVER, "pc_type": "jacobi", "ksp_podrecycle_pc_refresh": "auto"},
    "under CG": {"ksp_type": "cg", **TRUE_NORM, **MULTIGRID},
    "defaults, shared": {**SOLVER, **RECYCLED_GAMG, "ksp_podrecycle_space": "shared"},
    "factor": {**SOLVER, **FACTOR},
    "factor under CG": {"ksp_type": "cg", **TRUE_NORM, **FACTOR},
    "fallback": {**SOLVER, **RECYCLED_GAMG, **FALLBACK},
    "fallback, multigrid": {**BOTH, **FALLBACK},
    "in blocks": {"ksp_type": "cg", **TRUE_NORM, "pc_type": "bjacobi", **under("sub_", RECYCLED_GAMG)},
    "in splits": {
        **{"ksp_type": "gmres", "ksp_pc_side": "right", "pc_type": "fieldsplit"},
        **{
            "pc_fieldsplit_type": "additive",
            "pc_fieldsplit_block_size": 2,
            **under("fieldsplit_", SMOOTHING),
        },
    },
    "nested": {"ksp_type": "fgmres", "pc_type": "ksp", **under("ksp_", {**BOTH, "ksp_rtol": 1e-2})},
}
NO_TRUE_RESIDUAL = (
    "preconditioned norm",
    "natural norm, shared",
    "under CG",
    "factor under CG",
    "nested",
    "in blocks",
    "in splits",
)
KEEP_SUBMATRICES = ("in blocks", "in splits")  # PETSc's own PCs, which believe the nonzero state

seeds, lineups = st.integers(0, 50), st.sampled_from(["both", "shared", "factor", "fallback", *LINEUPS])
matrices = st.builds(
    lambda *traits: traits,
    st.sampled_from([6, 12, 18]),
    st.sampled_from([1, 2, 3]),
    st.sampled_from(["aij", "aij", "aij", "by component", *KINDS]),
    st.sampled_from([False, False, True]),
    st.sampled_from(["fields", "fields", "solid without modes", "stiff zone"]),
)


class Job:
    """A solver and its matrix."""

    def __init__(self, lineup, matrix):
        self.lineup, self.solves, self.is_transposed = lineup, 0, False
        self._create()
        self.take(*matrix)

    def _create(self):
        options = {**LINEUPS[self.lineup], "ksp_rtol": RTOL, "ksp_max_it": 300}
        self.ksp, self.is_reused = configured(PETSc.KSP().create(), options), False

    def take(self, side, block, kind, is_lopsided, model="fields"):
        if self.lineup == "in splits":
            block, kind = 2, "aij"
        entries, grid = membrane(side, block), Grid(side - 1, side - 1)
        is_tuned = "pc_python_type" in LINEUPS[self.lineup] and kind not in (*CONVERTED, "aijperm")
        self.model = model if is_tuned and block < 3 and not IS_COMPLEX else "fields"
        if self.model != "fields":
            free = grid.elasticity() if block == 2 else grid.diffusion()
            entries = tied(free, grid.cells[:3], 1e4 * (model == "stiff zone"), 0) + 1e-2 * sp.eye(
                free.shape[0]
            )
        if kind == "by component":
            order = np.arange(entries.shape[0]).reshape(-1, block).T.ravel()
            entries, block, kind = entries[order][:, order], 1, "aij"
        if kind in (*CONVERTED, "sbaij", "mpisbaij") and (self.lineup in KEEP_SUBMATRICES or IS_COMPLEX):
            kind = "aij"
        self.is_halved, self.changes_in_place = "sbaij" in kind, kind.removeprefix("mpi") in ("aij", "baij")
        self.matrix = Changing(entries, block, kind, is_lopsided)

    def reset(self):
        if self.lineup == "in splits":  # PCFIELDSPLIT does not survive one
            self.ksp.destroy()
            self._create()
        else:
            self.ksp.reset()

    def reuse(self, is_reused):
        self.is_reused = is_reused
        self.ksp.getPC().setReusePreconditioner(is_reused)

    def let_gamg_follow(self):
        """Its own cycle may fail after a change that PETSc does not count, as it does under CG."""
        if IS_COMPLEX:
            self.solve(must_converge=False)
            self.matrix.refill(self.matrix.entries)

    def solve(self, must_converge=True, loaded=True):
        matrix, ksp = self.matrix, self.ksp
        self.solves += 1
        rhs = loaded * (0.3 + np.sin(0.05 * (1 + self.solves // 2) * np.arange(matrix.size)))
        x = matrix.vector(np.cos(np.arange(matrix.size)))
        ksp.setOperators(matrix.mat)
        is_transposed = self.is_transposed and self.lineup not in KEEP_SUBMATRICES
        (ksp.solveTranspose if is_transposed else ksp.solve)(matrix.vector(rhs), x)
        entries = matrix.entries.T if is_transposed else matrix.entries
        reason = ksp.getConvergedReason()
        assert len(set(WORLD.allgather((reason, ksp.getIterationNumber())))) == 1
        assert reason > 0 or self.is_reused or not must_converge
        if reason > 0:
            residual = np.linalg.norm(rhs - entries @ gathered(x.array_r)) / np.linalg.norm(rhs)
            assert residual < (2 * RTOL if self.lineup not in NO_TRUE_RESIDUAL else 1e-4)


class LifeCycle(RuleBasedStateMachine):
    """The rules act on `job`; `other` lives beside it."""

    jobs = ()

    @property
    def job(self):
        return self.jobs[0]

    @initialize(first=st.tuples(lineups, matrices), second=st.tuples(lineups, matrices))
    def start(self, first, second):
        self.jobs = [Job(*first), Job(*second)]

    @invariant()
    def a_positive_reason_means_a_right_answer(self):
        self.job.solve()

    @rule(ways=st.lists(st.sampled_from(OF_VALUES), min_size=1, max_size=2), seed=seeds)
    def change_values(self, ways, seed):
        for way in ways:
            getattr(self.job.matrix, way if self.job.changes_in_place else "set_values")(seed)
        self.job.let_gamg_follow()

    @rule(way=st.sampled_from(OF_PATTERN), seed=seeds)
    def change_pattern(self, way, seed):
        if self.job.lineup in KEEP_SUBMATRICES:
            self.job.reset()
        getattr(self.job.matrix, way if self.job.matrix.kind in ("aij", "mpiaij") else "replace")(seed)

    @rule(seed=seeds)
    def store_and_retrieve_values(self, seed):
        if not self.job.changes_in_place:
            return
        self.job.matrix.replace(seed)  # PETSc's store does not grow with the pattern
        self.job.matrix.store_values()
        self.job.matrix.set_values(seed)
        self.job.solve()
        self.job.matrix.retrieve_values()
        self.job.let_gamg_follow()

    @rule(matrix=matrices)
    def take_another_size(self, matrix):
        self.job.reset()
        self.job.take(*matrix)

    @rule(lineup=lineups, matrix=matrices)
    def replace_the_solver(self, lineup, matrix):
        self.job.ksp.destroy()
        self.jobs[0] = Job(lineup, matrix)

    @rule()
    def turn_to_the_other_solver(self):
        self.jobs.reverse()

    @rule(act=st.sampled_from(["reset", "options", "reuse", "guess", "transpose", "release", "rebuild"]))
    def handle_the_solver(self, act):
        job, pc = self.job, self.job.ksp.getPC()
        {
            "reset": job.reset,
            "options": job.ksp.setFromOptions,
            "reuse": lambda: job.reuse(not job.is_reused),
            "guess": lambda: job.ksp.setInitialGuessNonzero(not job.ksp.getInitialGuessNonzero()),
            "transpose": lambda: setattr(job, "is_transposed", not job.is_transposed),
            "release": release_space,
            "rebuild": lambda: pc.getType() == "python" and pc.getPythonContext().rebuild(),
        }[act]()

    @rule(seed=seeds)
    def solve_within_a_solve(self, seed):
        self.job.matrix.set_values(seed)
        self.job.ksp.setMonitor(lambda ksp, step, norm: self.jobs[1].solve() if step == 1 else None)
        self.job.solve()
        self.job.ksp.monitorCancel()

    @rule(fault=st.sampled_from(["indefinite", "negative", "unsymmetric", "NaN"]))
    def spoil_and_repair_the_matrix(self, fault):
        job, sound = self.job, self.job.matrix.entries
        if job.ksp.getType() != "python" or job.is_reused:
            return  # PETSc's own solvers promise nothing here
        if fault == "unsymmetric" and job.is_halved:
            return
        spoilt = {
            "indefinite": sound - 0.3 * sp.diags(sound.diagonal()),
            "negative": -sound,
            "unsymmetric": sound + 0.1 * sp.triu(sound, 1),
            "NaN": sound + sp.csr_matrix(([np.nan], ([0], [0])), sound.shape),
        }
        job.matrix.refill(spoilt[fault])
        job.solve(must_converge=job.lineup == "fallback" and fault != "NaN" and CAN_PIVOT)
        job.matrix.refill(sound)

    @rule(form=st.sampled_from(["kept columns", "empty rows", "friction"]), seed=seeds)
    def store_it_in_another_form(self, form, seed):
        job, sound = self.job, self.job.matrix.entries
        if job.ksp.getType() != "python" or job.is_reused or job.is_halved or IS_COMPLEX:
            return
        if form == "friction" and job.model != "fields":  # it would outweigh the slowest modes
            return
        is_held = np.random.default_rng(seed).random(job.matrix.size) < 0.05
        free = sp.diags(1.0 * ~is_held)
        forms = {
            "kept columns": free @ sound + sp.diags(is_held * sound.diagonal()),
            "empty rows": free @ sound @ free,
            "friction": sound + 1e-3 * (sp.triu(sound, 1) - sp.tril(sound, -1)),
        }
        job.matrix.refill(forms[form])
        job.solve(job.ksp.getPC().getType() == "python", loaded=~is_held if form == "empty rows" else True)
        job.matrix.refill(sound)

    @rule(kind=st.sampled_from(COUPLINGS), sign=st.sampled_from([1, -1]), is_reset=st.booleans())
    def solve_a_coupled_solid_in_between(self, kind, sign, is_reset):
        job = self.job
        if not job.lineup.startswith("fallback") or job.is_reused or IS_COMPLEX:
            return
        job.reset()
        for step in range(2):
            system = coupled(kind, Grid(12, 8), step, sign)
            mat = sparse_mat(system.matrix)
            x = mat.createVecRight()
            job.ksp.setOperators(mat)
            job.ksp.solve(to_vec(mat, system.rhs), x)
            assert job.ksp.getConvergedReason() > 0 and system.for_a_run()[3](gathered(x.array_r)) < 10 * RTOL
            if is_reset:
                job.reset()
        job.reset()

    @rule(rank=st.integers(0, 2))
    def fail_on_one_rank(self, rank):
        def monitor(ksp, step, norm):
            if WORLD.rank == rank % WORLD.size:
                raise ZeroDivisionError("in a monitor")

        if self.job.ksp.getType() == "python":
            self.job.ksp.setMonitor(monitor)
            with raises(ZeroDivisionError, "in a monitor"):
                self.job.solve()
            self.job.ksp.monitorCancel()
            gc.collect()  # MUMPS is destroyed collectively, so no traceback may hold the KSP on one rank

    @rule(rank=st.integers(0, 2), seed=seeds)
    def give_a_wrong_near_null_space_and_repair_it(self, rank, seed):
        def attach(extra):
            mode = PETSc.Vec().createMPI((job.matrix.local + extra, None))
            mode.set(1)
            mode.normalize()
            job.matrix.mat.setNearNullSpace(PETSc.NullSpace().create(vectors=[mode]))

        job = self.job
        if job.ksp.getPC().getType() == "python" and not job.is_reused:
            job.matrix.set_values(seed)
            attach(6 * (WORLD.rank == rank % WORLD.size))
            with raises(ValueError, "near null space"):
                job.solve()
            gc.collect()
            job.matrix.mat.setNearNullSpace(PETSc.NullSpace())

    def teardown(self):
        for job in self.jobs:
            job.ksp.destroy()
        release_space()
        for name in PETSc.Options().getAll():
            PETSc.Options().delValue(name)
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)


@pytest.mark.parametrize("number", range(3))
def test_random_life_cycles(number):
    """All ranks draw the same steps. Shrinking would repeat a failure, which several ranks cannot survive."""
    chosen = settings(
        max_examples=CYCLES,
        stateful_step_count=15,
        deadline=None,
        database=None,
        verbosity=Verbosity.debug,  # after a crash, `pytest -s` shows the steps
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(number)(lambda: LifeCycle()), settings=chosen)
