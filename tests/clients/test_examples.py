"""The examples, with the real client libraries. Each exits non-zero if its answer is not CG's."""

import re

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


@pytest.mark.parametrize(
    "name", ["snes_solid", "ts_heat", "dolfinx_solid", "legacy_fenics", "firedrake_solid"]
)
def test_example(name, ranks, tmp_path):
    output = python(EXAMPLES / f"{name}.py", ranks=ranks, cwd=tmp_path).stdout
    print(output)
    assert len(savings(output)) == (2 if name == "dolfinx_solid" else 1)
    assert all(ours < 0.7 * cg for cg, ours in savings(output))
    assert (tmp_path / "dolfinx_solid.png").exists() == (name == "dolfinx_solid")
