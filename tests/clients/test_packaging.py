"""Each way to install, into a new environment outside the checkout, on top of the PETSc stack."""

import os
import runpy
import shutil
import sys
import sysconfig
import zipfile
from pathlib import Path

import numpy
import pytest
from hatchling.builders.wheel import WheelBuilder
from launching import ROOT, python, run


@pytest.fixture(scope="module")
def distributions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    python("-m", "build", "--outdir", folder, ROOT)
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz"))}


@pytest.mark.parametrize(
    ("platform", "tag"),
    [
        ("macosx-14.5-arm64", "macosx_14_0_arm64"),
        ("macosx-10.15-x86_64", "macosx_10_15_x86_64"),
        ("linux-x86_64", "linux_x86_64"),
    ],
)
def test_the_wheels_tag_is_one_that_installers_take(platform, tag, monkeypatch):
    monkeypatch.setenv("_PYTHON_HOST_PLATFORM", platform)
    assert runpy.run_path(str(ROOT / "hatch_build.py"))["platform_tag"]() == tag


def test_the_kernels_are_compiled_again_only_after_a_change(tmp_path):
    build, library = runpy.run_path(str(ROOT / "hatch_build.py"))["build"], tmp_path / "libkernels.so"
    (tmp_path / "kernels.c").write_text('#include "part.h"\n')

    def compiles(value, *flags):
        before = library.exists() and library.stat().st_ino
        (tmp_path / "part.h").write_text(f"int value = {value};\n")
        build(library, tmp_path / "kernels.c", ["cc", "-shared", "-fPIC", *flags])
        return library.stat().st_ino != before

    assert [compiles(1), compiles(1), compiles(2), compiles(2, "-O1")] == [True, False, True, True]
    library.write_bytes(b"")
    assert compiles(2, "-O1")


def test_a_read_only_checkout_gives_a_wheel_with_kernels(tmp_path, monkeypatch):
    """Root may write anywhere, so the checkout is immutable only as far as `os.access` tells."""
    ignored = shutil.ignore_patterns(".venv*", ".git", "build", "*.so", "*.stamp", "*.h", "__pycache__")
    root = shutil.copytree(ROOT, tmp_path / "checkout", ignore=ignored)
    (root / "petsc_podrecycle/matrix/kernels.c").write_text("int nothing;\n")
    monkeypatch.setattr(os, "access", lambda path, mode, **_: mode != os.W_OK and os.path.exists(path))
    (wheel,) = WheelBuilder(str(root)).build(directory=str(tmp_path), versions=["standard"])
    assert "petsc_podrecycle/matrix/libkernels.so" in zipfile.ZipFile(wheel).namelist()
    assert not wheel.endswith("-any.whl") and not list(root.rglob("*.so"))


def assert_demo_runs(folder):
    demo = run(folder / "venv/bin/podrecycle", "demo", "--size", 0.2, "--systems", 4, ranks=2, cwd=folder)
    assert "own cycle" not in demo.stderr  # so the kernels were built and installed
    assert "| PODRecycle, RecycledGAMG " in demo.stdout and (folder / "podrecycle-demo.png").exists()


@pytest.mark.parametrize("route", ["wheel", "sdist", "git"])
def test_install(route, distributions, tmp_path):
    python("-m", "venv", "--system-site-packages", tmp_path / "venv")
    packages, commands = next(tmp_path.glob("venv/lib/*/site-packages")), tmp_path / "venv/bin"
    shutil.copy(Path(sysconfig.get_path("purelib"), "petsc-stack.pth"), packages)
    source = f"git+file://localhost{ROOT}" if route == "git" else distributions[route].as_uri()
    run(commands / "pip", "install", "-q", f"petsc-podrecycle[demo] @ {source}")

    assert (packages / "petsc_podrecycle/py.typed").exists()
    assert not [name for name in ("numpy", "scipy", "mpi4py", "petsc4py") if (packages / name).exists()]
    assert (
        run(commands / "python", "-c", "import numpy; print(numpy.__version__)").stdout.strip()
        == numpy.__version__
    )
    assert_demo_runs(tmp_path)


@pytest.mark.parametrize("host", ["/usr/bin/python3", sys.executable], ids=["system", "venv"])
def test_setup_builds_on_an_existing_petsc4py(host, tmp_path):
    locate = ["-c", "from petsc4py import PETSc; print(PETSc.__file__)"]
    existing = run(host, *locate, status=None)
    if existing.returncode:
        pytest.skip(f"{host} has no petsc4py")
    run(ROOT / "scripts/setup", tmp_path / "venv", environment={"PYTHON": host, "PETSC_BUILD": ""})

    assert run(tmp_path / "venv/bin/python", *locate).stdout == existing.stdout
    assert_demo_runs(tmp_path)
