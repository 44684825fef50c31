"""Options and presets. Each option is declared once, with its parser and its help text."""

from __future__ import annotations

import difflib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, ClassVar

PREFIX = "ksp_podrecycle_"
MULTIGRID_PREFIX = "pc_recycledgamg_"
UNLIMITED = 2**62
# With GAMG's own estimates, a refilled matrix can leave the smoother indefinite, for plain CG too.
GAMG = {"pc_type": "gamg", "pc_gamg_use_sa_esteig": 0, "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.3"}

_PAPER = {"orthogonalization": "full", "max_vectors": 200, "keep": 100}
_ITERATIVE = {**_PAPER, "direct": 5, "inner": True}
PRESETS: dict[str, dict[str, Any]] = {
    "auto": {},
    "fom": {**_PAPER, "max_vectors": UNLIMITED},
    "no_truncation": {**_PAPER, "max_vectors": UNLIMITED},
    "deflation": _PAPER,
    "pod": _PAPER,
    "pod_stage1": _ITERATIVE,
    "pod_mixed": {**_ITERATIVE, "admit": 1e-3},
    "pod_stage2": {**_ITERATIVE, "admit": "none"},
}
# The paper tightens two factors with the tolerance: preset -> (tolerance below which, factor).
_TIGHT_STAGE2 = {"pod_stage1": (1e-3, 1e-5), "pod_mixed": (1e-2, 1e-6), "pod_stage2": (1e-2, 1e-7)}
_TIGHT_INNER = {"pod_stage2": (1e-3, 1e-3)}


@dataclass(frozen=True)
class Kind:
    """What an option accepts. `parse` raises ValueError or TypeError for anything else."""

    allowed: str
    parse: Callable[[Any], Any]


def _checked(convert: Callable[[Any], Any], accept: Callable[[Any], bool]) -> Callable[[Any], Any]:
    def parse(given: Any) -> Any:
        if isinstance(given, bool) or not accept(value := convert(given)):
            raise ValueError
        return value

    return parse


def _whole(given: Any) -> int:
    if not float(given).is_integer():
        raise ValueError
    return int(float(given))


def _choice(*names: str) -> Kind:
    return Kind("one of " + ", ".join(names), _checked(lambda v: str(v).lower(), names.__contains__))


def _boolean(given: Any) -> bool:
    words = ("false", "no", "off", "0", "true", "yes", "on", "1", "")  # a bare flag is true
    return words.index(str(given).lower()) >= 4


def _admission(given: Any) -> str | float:
    word = str(given).lower()
    return word if word in ("all", "none") else float(_checked(float, lambda v: 0 < v < 1)(given))


def _matrix_or_path(given: Any) -> Any:
    return given if hasattr(given, "matMult") else _PATH.parse(given)


_COUNT = Kind("an integer, 1 or more", _checked(_whole, lambda v: v >= 1))
_COUNT_OR_ZERO = Kind("an integer, 0 or more", _checked(_whole, lambda v: v >= 0))
_FRACTION = Kind("a fraction above 0, up to 1", _checked(float, lambda v: 0 < v <= 1))
_FACTOR = Kind("a factor, 0 or more", _checked(float, lambda v: 0 <= v < math.inf))
_MEGABYTES = Kind("megabytes, more than 0", _checked(float, lambda v: 0 < v < math.inf))
_BOOLEAN = Kind("true or false", _boolean)
_PATH = Kind("a path", _checked(os.fsdecode, bool))
_NAME = Kind("a name", _checked(str, bool))


def _option(default: Any, kind: Kind, meaning: str) -> Any:
    return field(default=default, metadata={"kind": kind, "meaning": meaning})


@dataclass(frozen=True)
class Settings:
    """The defaults here are those of the preset `auto`."""

    owner: ClassVar[str] = "PODRecycle"
    prefix: ClassVar[str] = PREFIX
    preset: str = _option("auto", _choice(*PRESETS), "sets the defaults of the other options")
    max_vectors: int = _option(118, _COUNT, "most vectors in the space; auto counts a solve's directions too")
    keep: int = _option(60, _COUNT, "most vectors left by a truncation")
    energy: float = _option(1.0, _FRACTION, "keep fewer POD modes once they hold this share of the energy")
    direct: int = _option(UNLIMITED, _COUNT_OR_ZERO, "most vectors a truncation gives to stage 1")
    direct_energy: float = _option(1.0, _FRACTION, "give stage 1 fewer once they hold this share")
    admit: str | float = _option(
        "all",
        Kind("all, none or a fraction between 0 and 1", _admission),
        "new directions that join stage 1; a fraction is the least share of their summed p'Ap",
    )
    inner: bool = _option(False, _BOOLEAN, "stage 3 orthogonalises against the whole space by iteration")
    stage2_tol: float | None = _option(None, _FACTOR, "stage 2's tolerance over the solve's")
    inner_tol: float | None = _option(None, _FACTOR, "the inner iteration's tolerance over the solve's")
    weights: str = _option("rbf", _choice("rbf", "previous"), "POD weights")
    metric: str = _option("energy", _choice("energy", "output"), "POD metric: A, or C'C")
    output_matrix: Any = _option(
        None, Kind("a PETSc binary file or a Mat", _matrix_or_path), "C; implies the output metric"
    )
    orthogonalization: str = _option(
        "cg", _choice("cg", "full"), "short recurrence, or against every stored direction"
    )
    eigensolver: str | None = _option(
        None, _choice("slepc", "lapack"), "for the reduced problems; slepc where slepc4py imports"
    )
    space: str | None = _option(None, _NAME, "solvers on one communicator share the space of this name")
    pc_refresh: str = _option(
        "always", _choice("always", "auto"), "auto rebuilds the preconditioner only when that pays"
    )
    fallback: str = _option(
        "none", _choice("none", "auto"), "auto solves indefinite and unsymmetric systems by another method"
    )
    save: str | None = _option(None, _PATH, "write the space here when the solver or the program ends")
    load: str | None = _option(None, _PATH, "start from the space in this file")
    record: str | None = _option(None, _PATH, "add every system to this folder")
    monitor: bool = _option(False, _BOOLEAN, "print a line for each solve")
    summary: bool = _option(
        False, _BOOLEAN, "print the time, the memory and the decisions when the solver ends"
    )
    memory: float | None = _option(None, _MEGABYTES, "most memory on each rank, with that of RecycledGAMG")
    is_size_given: bool = False  # so the default budget leaves it alone
    restart: int = 100  # of the fallback's GMRES, unless the budget is too small for it

    @classmethod
    def from_options(cls, given: Mapping[str, Any]) -> Settings:
        """Validate what the user gave and fill in the rest from the preset."""
        chosen = {name: _parse(cls, name, value) for name, value in given.items() if value is not None}
        _refuse_contradictions(chosen)
        values = {**PRESETS[chosen.get("preset", "auto")], **chosen}
        preset = cls(**values)
        # A size the user left alone follows the sizes the user set.
        if "keep" not in chosen:
            keep = preset.keep
            if "max_vectors" in chosen:
                keep = min(keep, (preset.max_vectors + 1) // 2)
            values["keep"] = max(keep, chosen.get("direct", 0))
        if "max_vectors" not in chosen and values["keep"] >= preset.max_vectors * 3 // 4:
            values["max_vectors"] = 2 * values["keep"]
        if "output_matrix" in chosen:
            values["metric"] = "output"
        return cls(**values, is_size_given="keep" in chosen or "max_vectors" in chosen)

    @property
    def adaptive(self) -> bool:
        return self.preset == "auto"

    @property
    def recycles(self) -> bool:
        return self.preset != "fom"

    @property
    def capacity(self) -> int:
        """Most columns in use at any moment: the space and the directions of the running solve."""
        if self.adaptive:
            return max(self.max_vectors, self.keep + 8)
        return min(UNLIMITED, self.max_vectors + max(self.max_vectors, 200))

    def stage2_factor(self, tolerance: float) -> float:
        below, tight = _TIGHT_STAGE2.get(self.preset, (0, 0))
        return self.stage2_tol if self.stage2_tol is not None else tight if tolerance < below else 1e-4

    def inner_factor(self, tolerance: float) -> float:
        below, tight = _TIGHT_INNER.get(self.preset, (0, 0))
        return self.inner_tol if self.inner_tol is not None else tight if tolerance < below else 1e-2


@dataclass(frozen=True)
class MultigridSettings:
    owner: ClassVar[str] = "RecycledGAMG"
    prefix: ClassVar[str] = MULTIGRID_PREFIX
    rebuild_above: int | None = _option(
        None, _COUNT_OR_ZERO, "rebuild the whole hierarchy after a solve with more iterations"
    )
    coarse_solver: str | None = _option(
        None,
        _choice("cholmod", "mumps", "petsc"),
        "for the coarsest level; the first of these that PETSc has",
    )
    coarse_ranks: int = _option(1, _COUNT, "most ranks that solve the coarsest level; several do so by MUMPS")
    factor: str = _option(
        "auto", _choice("auto", "never", "always"), "whether a kept factor of A may replace the levels"
    )
    factor_memory: float = _option(12.0, _FACTOR, "most memory for that factor, over the matrix's own")
    memory: float | None = _option(None, _MEGABYTES, "most memory on each rank")
    summary: bool = _option(False, _BOOLEAN, "print its time, memory and decisions when the PC ends")
    is_memory_given: bool = False  # the default limit gives way where the fallback needs a factor

    def updated(self, given: Mapping[str, Any]) -> MultigridSettings:
        chosen = {name: _parse(type(self), name, value) for name, value in given.items() if value is not None}
        return replace(self, **chosen, is_memory_given=self.is_memory_given or "factor_memory" in chosen)


def _options_of(settings: Any) -> dict[str, Field[Any]]:
    return {option.name: option for option in fields(settings) if option.metadata}


OPTIONS, MULTIGRID_OPTIONS = _options_of(Settings), _options_of(MultigridSettings)


def _parse(settings: type[Settings | MultigridSettings], name: str, value: Any) -> Any:
    options = _options_of(settings)
    if name not in options:
        candidates = difflib.get_close_matches(name, options) or options
        raise TypeError(f"{settings.owner} has no option {name!r}; it has {', '.join(candidates)}")
    kind = options[name].metadata["kind"]
    try:
        return kind.parse(value)
    except (ValueError, TypeError):
        raise ValueError(f"-{settings.prefix}{name} must be {kind.allowed}, not {value!r}") from None


def _refuse_contradictions(chosen: Mapping[str, Any]) -> None:
    ordered = [("keep", "max_vectors"), ("direct", "keep"), ("direct", "max_vectors")]
    for small, large in [*ordered, ("direct_energy", "energy")]:
        if small in chosen and large in chosen and chosen[small] > chosen[large]:
            raise ValueError(
                f"-{PREFIX}{small} ({chosen[small]}) must be at most -{PREFIX}{large} ({chosen[large]})"
            )
    if chosen.get("metric") == "output" and "output_matrix" not in chosen:
        raise ValueError(f"-{PREFIX}metric output needs -{PREFIX}output_matrix")
    if chosen.get("metric") == "energy" and "output_matrix" in chosen:
        raise ValueError(f"-{PREFIX}output_matrix needs -{PREFIX}metric output, not energy")


def shown(value: Any) -> str:
    """A setting as the views and the help print it."""
    if hasattr(value, "matMult"):
        return "a Mat"
    if isinstance(value, bool):
        return str(value).lower()
    return "unset" if value is None else "unlimited" if value == UNLIMITED else str(value)


def help_text(settings: Settings | MultigridSettings, prefix: str) -> str:
    lines = [
        f"  -{prefix}{settings.prefix}{option.name} <{shown(getattr(settings, option.name))}>: "
        f"{option.metadata['meaning']} ({option.metadata['kind'].allowed})"
        for option in _options_of(settings).values()
    ]
    return "\n".join([f"{settings.owner} options:", *lines])
