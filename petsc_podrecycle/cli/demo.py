"""podrecycle demo"""

from __future__ import annotations

from argparse import Namespace
from functools import partial

from petsc4py import PETSc

from ..models.ibeam import beam_mesh, twisted_beam
from ..sequences.contender import CG
from ..sequences.peers import BOTH
from . import display
from .apart import race_apart


def run(arguments: Namespace) -> int:
    display.on_root(display.require_plottable, arguments.plot)
    unknowns, ranks = beam_mesh(arguments.size)[0].size, PETSc.COMM_WORLD.size
    title = f"I-beam in torsion: {arguments.systems} Newton systems, {unknowns:,} unknowns, ranks: {ranks}"
    display.say(title)
    contenders = [CG, BOTH]
    model = partial(twisted_beam, arguments.size, arguments.systems)
    results = race_apart(model, contenders, PETSc.Options().getAll(), display.progress(arguments.systems))
    display.say(f"\n{display.table(results)}\n")
    display.on_root(display.plot, results, title, arguments.plot)
    display.say(f"Plot saved to {arguments.plot}")
    return int(any(result.failures for result in results))
