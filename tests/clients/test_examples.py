"""The examples, with the real client libraries. Each exits non-zero if its answer is not CG's."""

import re
from importlib.metadata import version

import pytest
from launching import ROOT, python, savings

EXAMPLES = ROOT / "examples"
pytestmark = pytest.mark.parametrize("ranks", [1, 2])


def test_quickstart(ranks):
    steps = re.findall(
        r"(\d+) iterations, residual (\S+)", python(EXAMPLES / "quickstart.py", ranks=ranks).stdout
    )
    assert len(steps) == 10 and all(float(residual) <= 1e-5 for _, residual in steps)
    assert int(steps[-1][0]) < int(steps[0][0]) / 4


def test_an_active_set_solver_needs_half_of_cgs_iterations(ranks):
    ((cg, ours),) = savings(python(EXAMPLES / "obstacle.py", ranks=ranks).stdout)
    assert ours <= cg / 2


def test_dolfinx_keeps_its_space_on_a_refined_mesh(ranks):
    if version("fenics-dolfinx").startswith("0.5."):
        pytest.skip("the example is for DOLFINx 0.9 or later")
    output = python(EXAMPLES / "dolfinx_refine.py", ranks=ranks).stdout
    ((cg, ours),), (before, after) = savings(output), re.findall(r"(\d+) vectors at first", output)
    assert ours < cg / 2 and int(before) == 0 and int(after) > 10


@pytest.mark.parametrize(
    "name", ["snes_solid", "ts_heat", "dolfinx_solid", "legacy_fenics", "firedrake_solid"]
)
def test_example(name, ranks, tmp_path):
    output = python(EXAMPLES / f"{name}.py", ranks=ranks, cwd=tmp_path).stdout
    print(output)
    assert len(savings(output)) == (2 if name == "dolfinx_solid" else 1)
    assert all(ours < 0.7 * cg for cg, ours in savings(output))
    assert (tmp_path / "dolfinx_solid.png").exists() == (name == "dolfinx_solid")
