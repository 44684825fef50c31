"""The command `podrecycle`."""

from __future__ import annotations

import argparse
import importlib
import math
import os
import re
import sys
from pathlib import Path

from .. import __version__
from ..settings import PRESETS

EXTRAS = ("scipy", "skfem", "matplotlib")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched_rank() -> int | None:
    """The rank that mpirun gave this process, known before MPI starts."""
    return next((int(os.environ[name]) for name in RANK_VARIABLES if name in os.environ), None)


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("must be above 0")
    return float(text)


def _count(text: str) -> int:
    return int(_positive(str(int(text))))


def _presets(text: str) -> list[str]:
    if unknown := [name for name in text.split(",") if name not in PRESETS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(PRESETS)}")
    return text.split(",")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="podrecycle", description="Try and check the PODRecycle solver.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    passed_on = "Options with one dash, such as -pc_type icc or -ksp_rtol 1e-8, go to PETSc."

    demo = commands.add_parser("demo", help="race CG on the Newton systems of an I-beam", epilog=passed_on)
    demo.add_argument(
        "--size", type=_positive, default=1.0, help="scale the cells along each edge (default 1)"
    )
    demo.add_argument("--systems", type=_count, default=49, help="how many to solve (default 49)")
    demo.add_argument("--plot", type=Path, default=Path("podrecycle-demo.png"), metavar="FILE")

    compare = commands.add_parser(
        "compare", help="find the fastest solver for your systems", epilog=passed_on
    )
    compare.add_argument("folder", type=Path, help="a recording, a folder of files, or one file")
    compare.add_argument(
        "--presets",
        type=_presets,
        action="extend",
        metavar="A,B",
        help="race only these against CG",
    )
    compare.add_argument("--matrices", metavar="GLOB", help="the files that hold the matrices")
    compare.add_argument("--rhs", metavar="GLOB", help="the files that hold the right-hand sides")
    compare.add_argument(
        "--columns",
        type=lambda text: text.split(","),
        default=[],
        metavar="A,B",
        help="the titles or numbers of the columns of a table that hold the loads",
    )
    compare.add_argument(
        "--coordinates", type=Path, metavar="FILE", help="of the nodes, for rigid-body modes"
    )
    compare.add_argument("--block-size", type=_count, help="unknowns a node, where the files do not say")
    compare.add_argument(
        "--json", nargs="?", const="-", metavar="FILE", help="write JSON, to standard output by default"
    )
    compare.add_argument("--plot", type=Path, metavar="FILE")

    commands.add_parser("doctor", help="check this installation")
    return parser


def _split(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Ours and PETSc's: a PETSc option has one dash and takes the next word, unless that is an option."""
    ours: list[str] = []
    petscs: list[str] = []
    wants_value = False
    for word in arguments:
        is_option = re.match(r"--?[a-zA-Z]", word) is not None
        starts = is_option and not word.startswith("--") and word != "-h"
        (petscs if starts or (wants_value and not is_option) else ours).append(word)
        wants_value = starts
    return ours, petscs


def main(arguments: list[str] | None = None) -> int:
    ours, petscs = _split(sys.argv[1:] if arguments is None else arguments)
    options = _parser().parse_args(ours)
    expected: tuple[type[Exception], ...] = (ValueError, OSError, MemoryError)
    try:
        if options.command != "doctor":
            from mpi4py import MPI  # noqa: F401, I001  (some builds need MPI loaded before PETSc)
            import petsc4py

            petsc4py.init(["podrecycle", *petscs])
            expected += (importlib.import_module("petsc4py.PETSc").Error,)
        return int(importlib.import_module(f".{options.command}", __name__).run(options))
    except ImportError as error:
        is_extra = (error.name or "").split(".")[0] in EXTRAS
        cause = f"{error}; " + (
            f"install this project with its extra [{options.command}]"
            if is_extra
            else "run podrecycle doctor"
        )
    except expected as error:
        cause = re.sub(r"\b(race\d+|rehearsal)_", "", " ".join(str(error).split()))  # a contender's prefix
    if not launched_rank():
        print(f"podrecycle: error: {cause}", file=sys.stderr)
    return 2
