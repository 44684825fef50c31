"""The resident memory that one of several solvers in a process accounts for."""

from __future__ import annotations

import ctypes
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _status(field: str) -> int:
    return 1024 * int(
        re.findall(rf"{field}:\s*(\d+)", os.fsdecode(Path("/proc/self/status").read_bytes()))[0]
    )


def _settled() -> int:
    """Resident bytes once free memory is handed back, so that no solver inherits another's."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    return _status("VmRSS")


class MemoryMeter:
    """`peak` and what is still `held` are in bytes on this rank; NaN except on Linux with glibc."""

    def __init__(self) -> None:
        self.peak = self.held = 0.0

    @contextmanager
    def watching(self) -> Iterator[None]:
        try:
            before, mapped = _settled(), _status("RssFile")
        except (OSError, AttributeError, IndexError):
            self.peak = self.held = math.nan
        yield
        if not math.isnan(self.peak):
            before += _status("RssFile") - mapped  # library code, which only its first user pages in
            self.peak = max(self.peak, self.held + _status("VmHWM") - before)
            self.held += _settled() - before
