"""Run several solvers on a sequence, system by system, so that noise falls on all alike."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from ..backend.owned import owned
from .contender import Contender, Result
from .runner import Runner, rehearse
from .system import System

FAIR_TRIAL, FAR_BEHIND, WORTH_SAVING = 8, 2.0, 0.5  # systems, a ratio of times, seconds


def _has_clearly_lost(result: Result, leader: Result) -> bool:
    """Behind in all and of late, after enough systems for a recycling solver to have learned."""
    if len(result.seconds) < FAIR_TRIAL or result.time < WORTH_SAVING:
        return False
    return all(
        sum(result.seconds[first:]) > FAR_BEHIND * sum(leader.seconds[first:])
        for first in (0, -FAIR_TRIAL // 2)
    )


def _drop_if_beaten(runner: Runner, leader: Result) -> None:
    if runner.contender.may_be_dropped and not runner.is_done:
        runner.result.was_dropped = bool(runner.result.failures) or _has_clearly_lost(runner.result, leader)


@contextmanager
def runners_of(contenders: Sequence[Contender], options: Mapping[str, Any]) -> Iterator[list[Runner]]:
    with ExitStack() as cleanup:
        cleanup.enter_context(threadpool_limits(1, "blas"))
        yield [Runner(entry, f"race{i}_", options, cleanup) for i, entry in enumerate(contenders)]


def race(
    systems: Iterable[System],
    contenders: Sequence[Contender],
    options: Mapping[str, Any],
    progress: Callable[[list[Result]], None] = lambda results: None,
    keeps_a_peer: bool = False,
) -> list[Result]:
    """All get the same systems. The answers of the first contender that has not dropped out lead to the next.

    With `keeps_a_peer`, none is dropped for being behind the last one.

    `options` go to all contenders, over the defaults GAMG, rtol 1e-6 and the true residual norm.
    """
    with runners_of(contenders, options) as runners:
        results = [runner.result for runner in runners]
        for number, system in enumerate(systems):
            if not number:
                rehearse(system, contenders, options)
            is_answered = False
            for runner in (runner for runner in runners if not runner.is_done):
                with owned(system.solution.duplicate()) as solution:
                    runner.solve(system, solution)
                    if not is_answered:
                        solution.copy(system.solution)
                        is_answered = not runner.contender.may_be_dropped or runner.result.reasons[-1] > 0
            rivals = runners[: len(runners) - keeps_a_peer]
            running = [runner.result for runner in rivals if not (runner.is_done or runner.result.failures)]
            for runner in runners if running else ():
                _drop_if_beaten(runner, min(running, key=lambda result: result.time))
            progress(results)
    return results
