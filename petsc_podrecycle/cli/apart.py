"""A race in which each solver's own answers lead to its next system."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

from ..sequences.contender import Contender, Result
from ..sequences.race import runners_of
from ..sequences.runner import rehearse
from ..sequences.system import Run


def race_apart(
    model: Callable[[], Run],
    contenders: Sequence[Contender],
    options: Mapping[str, Any],
    progress: Callable[[list[Result]], None] = lambda results: None,
) -> list[Result]:
    """Like `race`, but each contender drives its own run of the model, as it would in a user's program.

    A Newton step's right-hand side holds the error that the solver left in the step before.
    """
    with ExitStack() as cleanup, runners_of(contenders, options) as runners:
        results = [runner.result for runner in runners]
        runs = [cleanup.enter_context(closing(model())) for _ in runners]
        while True:
            turns = [(runner, next(run, None)) for runner, run in zip(runners, runs) if not runner.is_done]
            ready = [(runner, system) for runner, system in turns if system is not None]
            if not ready:
                return results
            if not results[0].seconds:
                rehearse(ready[0][1], contenders, options)
            for runner, system in ready:
                runner.solve(system, system.solution)
            progress(results)
