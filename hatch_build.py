"""Compile the multigrid's kernels into the wheel, or beside their source for an editable install."""

from __future__ import annotations

import hashlib
import os
import platform
import re
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

LIBRARY = "petsc_podrecycle/matrix/libkernels.so"
FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-fPIC", "-shared", "-Wno-psabi"]


def platform_tag() -> str:
    """From macOS 11 on, installers take only a minor version of 0. We compile for this processor alone."""
    name = re.sub(r"^(macosx-(?!10\.)\d+)(\.\d+)*-", r"\1.0-", sysconfig.get_platform())
    return re.sub(r"[-.]", "_", name.replace("universal2", platform.machine()))


def stamp_of(library: Path, command: list[str]) -> str:
    """Changes with the library, its sources, the compiler's command and the platform."""
    digest = hashlib.sha256(repr((command, platform_tag())).encode())
    for path in (library, *sorted(library.parent.glob("*.[ch]"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def build(library: Path, command: list[str]) -> None:
    """Unless it is up to date: pip builds twice in one install, and each time takes up to a minute."""
    stamp = library.with_suffix(".stamp")
    if library.exists() and stamp.exists() and stamp.read_text() == stamp_of(library, command):
        return
    # Renamed into place, since a running program may have the old library mapped.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        fresh = Path(folder, library.name)
        subprocess.run([*command, library.with_name("kernels.c"), "-o", fresh], check=True)
        os.replace(fresh, library)
    stamp.write_text(stamp_of(library, command))


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        try:
            build(Path(self.root, LIBRARY), [*shlex.split(os.environ.get("CC", "cc")), *FLAGS])
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"No kernels, so RecycledGAMG will run GAMG's own cycle: {error}")
            return
        # The library uses neither Python nor PETSc, so one wheel serves all their versions.
        build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}", artifacts=[f"/{LIBRARY}"])
