"""What a file's name says: its role, and its place in the sequence."""

from __future__ import annotations

import re
from collections.abc import Iterable
from enum import IntEnum
from pathlib import PurePath

EXTENSION = re.compile(r"(\.[a-z][a-z0-9]{0,5})?(\.gz|\.bz2)?$", re.IGNORECASE)
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]\d+)?", re.IGNORECASE)
MATRIX = "a|k|mat|matrix|amat", "stif|jac|tangent|operator|lhs"
RHS = "b|f|rhs", "load|force|resid"
# Mass and preconditioning matrices, solutions, guesses, maps and coordinates.
OTHER = re.compile(r"m|p|pmat|mass|mas|prec\w*|x|u|sol\w*|guess|map|coord\w*|xyz|nodes|\w*null\w*|dof")
STRAY = re.compile(r"^[._~]|~$|\.(bak|orig|old|tmp|swp|info|zip|xlsx|png|pdf|log|md|json|py)$", re.IGNORECASE)

Number = tuple[float, ...]


class Fit(IntEnum):
    """How well a name fits a role."""

    PLAIN, WORD, BEGINNING, ANY, NONE = range(5)


def _stem(name: PurePath | str) -> str:
    return EXTENSION.sub("", str(name))


def words(name: PurePath | str) -> list[str]:
    return re.findall(r"[a-z]+", NUMBER.sub(" ", _stem(PurePath(name).name)).lower())


def fit(name: PurePath | str, role: tuple[str, str]) -> Fit:
    (short, long), parts = role, words(name)
    if len(parts) == 1 and re.fullmatch(short, parts[0]):
        return Fit.PLAIN
    if any(OTHER.fullmatch(part) for part in parts):
        return Fit.NONE
    if any(re.fullmatch(short, part) or re.match(long, part) for part in parts):
        return Fit.WORD
    return Fit.BEGINNING if parts and re.match(short, parts[0]) else Fit.ANY


def _counts_iterations(texts: set[str]) -> bool:
    """Is 1.10 the tenth iteration of step 1? It is if the parts after the point count up without a gap."""
    parts: dict[str, list[str]] = {}
    for step, _, iteration in (text.partition(".") for text in texts):
        parts.setdefault(step, []).append(iteration)
    return all(
        set(each) in ({str(first + i) for i in range(len(each))} for first in (0, 1))
        for each in parts.values()
    )


def numbers(names: Iterable[PurePath]) -> dict[PurePath, Number]:
    """The numbers in each path, by which files pair and are ordered."""
    texts = {name: NUMBER.findall(_stem(name)) for name in names}
    with_point = {text for each in texts.values() for text in each if "." in text}
    split = _counts_iterations(with_point)
    return {
        name: tuple(float(part) for text in each for part in (text.split(".") if split else [text]))
        for name, each in texts.items()
    }
