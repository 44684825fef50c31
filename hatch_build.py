"""Compile the multigrid's kernels into the wheel, or beside their source for an editable install."""

from __future__ import annotations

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

SOURCE = Path("petsc_podrecycle/matrix/kernels.c")
FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-fPIC", "-shared", "-Wno-psabi"]


def platform_tag() -> str:
    """From macOS 11 on, installers take only a minor version of 0. We compile for this processor alone."""
    name = re.sub(r"^(macosx-(?!10\.)\d+)(\.\d+)*-", r"\1.0-", sysconfig.get_platform())
    return re.sub(r"[-.]", "_", name.replace("universal2", platform.machine()))


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        name = SOURCE.with_name("libkernels.so")
        source, library = Path(self.root, SOURCE), Path(self.root, name)
        compiler = shlex.split(os.environ.get("CC", "cc"))
        # Renamed into place, since a running program may have the old library mapped.
        with tempfile.TemporaryDirectory(dir=source.parent) as folder:
            try:
                subprocess.run([*compiler, *FLAGS, source, "-o", Path(folder, name.name)], check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                self.app.display_warning(f"No kernels, so RecycledGAMG will run GAMG's own cycle: {error}")
                return
            os.replace(Path(folder, name.name), library)
        # The library uses neither Python nor PETSc, so one wheel serves all their versions.
        build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}", artifacts=[f"/{name}"])
