"""Compile the multigrid's kernels into the wheel, or beside their source for an editable install."""

from __future__ import annotations

import hashlib
import os
import platform
import re
import shlex
import shutil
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


def stamp_of(library: Path, source: Path, command: list[str]) -> str:
    """Changes with the library, its sources, the compiler's command and the platform."""
    digest = hashlib.sha256(repr((command, platform_tag())).encode())
    for path in (library, *sorted(source.parent.glob("*.[ch]"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def build(library: Path, source: Path, command: list[str]) -> None:
    """Unless it is up to date: pip builds twice in one install, and each time takes up to a minute."""
    stamp = library.with_suffix(".stamp")
    if library.exists() and stamp.exists() and stamp.read_text() == stamp_of(library, source, command):
        return
    # Renamed into place, since a running program may have the old library mapped.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        fresh = Path(folder, library.name)
        subprocess.run([*command, source, "-o", fresh], check=True)
        os.replace(fresh, library)
    stamp.write_text(stamp_of(library, source, command))


class Kernels(BuildHookInterface):
    _scratch: tempfile.TemporaryDirectory[str] | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Only the lack of a working compiler gives a wheel without kernels. Other errors end the build."""
        library, compiler = Path(self.root, LIBRARY), shlex.split(os.environ.get("CC") or "cc")
        source = library.with_name("kernels.c")
        if not shutil.which(compiler[0]):
            return self._do_without(f"there is no {compiler[0]}")
        if version != "editable" and not os.access(library.parent, os.W_OK, effective_ids=True):
            self._scratch = tempfile.TemporaryDirectory()
            library = Path(self._scratch.name, library.name)
        try:
            build(library, source, [*compiler, *FLAGS])
        except subprocess.CalledProcessError as error:
            return self._do_without(str(error))
        # The library uses neither Python nor PETSc, so one wheel serves all their versions.
        build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")
        if version != "editable":
            build_data["force_include"][str(library)] = LIBRARY

    def _do_without(self, cause: str) -> None:
        self.app.display_warning(f"No kernels, so RecycledGAMG will run GAMG's own cycle: {cause}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._scratch is not None:
            self._scratch.cleanup()
