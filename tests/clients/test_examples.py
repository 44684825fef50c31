"""The examples, with the real client libraries. Each exits non-zero if its answer is not its peer's."""

import re
from importlib.metadata import version

import pytest
from launching import ROOT, podrecycle, python, savings

EXAMPLES = ROOT / "examples"
pytestmark = pytest.mark.parametrize("ranks", [1, 2])


def require_current_dolfinx():
    if version("fenics-dolfinx").startswith("0.5."):
        pytest.skip("the example is for current DOLFINx")


def test_the_walkthrough_records_compares_and_switches(ranks, tmp_path):
    require_current_dolfinx()
    program, ours = (
        (EXAMPLES / "dolfinx_walkthrough.py", "-cells", 3),
        ("-ksp_type", "python", "-ksp_python_type", "petsc_podrecycle.PODRecycle"),
    )
    slow = python(*program, "-ksp_type", "cg", "-pc_type", "gamg", ranks=ranks).stdout
    python(*program, *ours, "-pc_type", "gamg", "-ksp_podrecycle_record", tmp_path, ranks=ranks)
    assert "PODRecycle, RecycledGAMG" in podrecycle("compare", tmp_path, ranks=ranks).stdout
    recycled = (
        "-pc_type python -pc_python_type petsc_podrecycle.RecycledGAMG -ksp_norm_type preconditioned".split()
    )
    fast = python(*program, *ours, *recycled, ranks=ranks).stdout
    assert int(fast.split()[0]) < int(slow.split()[0]) / 2


@pytest.mark.parametrize(
    "name", ["fieldsplit", "shift_and_invert", "many_loads", "scipy_sequence", "coordinates"]
)
def test_recipe(name, ranks):
    if name == "shift_and_invert":
        pytest.importorskip("slepc4py")
    probe = "from petsc4py import PETSc; print(hasattr(PETSc.KSP, 'matSolve'))"
    if name == "many_loads" and "False" in python("-c", probe).stdout:
        pytest.skip("this petsc4py lacks matSolve")
    output = python(EXAMPLES / "recipes" / f"{name}.py", "-size", 0.35, ranks=ranks).stdout
    assert float(re.findall(r"a gain of \S+ the answers differ by (\S+)", output)[0]) < 1e-5


def test_quickstart(ranks):
    steps = re.findall(
        r"(\d+) iterations, residual (\S+)", python(EXAMPLES / "quickstart.py", ranks=ranks).stdout
    )
    assert len(steps) == 10 and all(float(residual) <= 1e-5 for _, residual in steps)
    assert 0 < int(steps[-1][0]) < int(steps[0][0]) / 4


def test_an_active_set_solver_needs_half_of_cgs_iterations(ranks):
    ((cg, ours),) = savings(python(EXAMPLES / "obstacle.py", ranks=ranks).stdout)
    assert ours <= cg / 2


def test_dolfinx_keeps_its_space_on_a_refined_mesh(ranks):
    require_current_dolfinx()
    output = python(EXAMPLES / "dolfinx_refine.py", ranks=ranks).stdout
    ((cg, ours),), (before, after) = savings(output), re.findall(r"(\d+) vectors at first", output)
    assert ours < cg / 2 and int(before) == 0 and int(after) > 10


@pytest.mark.parametrize("job", ["buckling", "dynamics", "plasticity"])
def test_dolfinx_agrees_with_its_direct_solver(job, ranks):
    require_current_dolfinx()
    output = python(EXAMPLES / f"dolfinx_{job}.py", "-size", 0.4, ranks=ranks).stdout
    assert float(re.findall(r"differ by (\S+)", output)[0]) < 1e-5
    assert len(re.findall(r"s in the linear solver", output)) == 2
    assert ("indefinite" in output) == (job == "buckling")


@pytest.mark.parametrize(("client", "forms"), [("dolfinx", 2), ("firedrake", 1)])
def test_rubber_agrees_with_its_direct_solver(client, forms, ranks):
    if client == "dolfinx":
        require_current_dolfinx()
    output = python(EXAMPLES / f"{client}_rubber.py", "-size", 0.4, ranks=ranks).stdout
    differences = re.findall(r"differ by (\S+)", output)
    assert len(differences) == forms and max(map(float, differences)) < 1e-5


@pytest.mark.parametrize(
    "name", ["snes_solid", "ts_heat", "dolfinx_solid", "legacy_fenics", "firedrake_solid"]
)
def test_example(name, ranks, tmp_path):
    output = python(EXAMPLES / f"{name}.py", ranks=ranks, cwd=tmp_path).stdout
    print(output)
    assert len(savings(output)) == (2 if name == "dolfinx_solid" else 1)
    assert all(ours < 0.7 * cg for cg, ours in savings(output))
    assert (tmp_path / "dolfinx_solid.png").exists() == (name == "dolfinx_solid")
