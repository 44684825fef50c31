"""The README's snippets, each run as it stands after the few lines that it takes for granted."""

import re

import pytest
from launching import ROOT, python

SNIPPETS = dict(
    re.findall(
        r"^# (petsc4py|DOLFINx|Firedrake).*\n((?:(?!# |```).*\n)+)",
        (ROOT / "README.md").read_text(),
        re.MULTILINE,
    )
)
POISSON = """
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
"""
PROGRAMS = {
    "petsc4py": """
from mpi4py import MPI
from petsc4py import PETSc
from grids import Grid, clamped, sparse_mat
grid, ksp = Grid(20, 20), PETSc.KSP().create()
{snippet}
ksp.setOperators(A := sparse_mat(clamped(grid.diffusion(), grid.left)))
x, b = A.createVecs()
b.set(1)
ksp.solve(b, x)
ksp.view()
assert ksp.getConvergedReason() > 0
""",
    "DOLFINx": """
from mpi4py import MPI
import dolfinx, ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
cube = mesh.create_unit_cube(MPI.COMM_WORLD, 8, 8, 8)
if hasattr(fem, "functionspace"):
    V = fem.functionspace(cube, ("Lagrange", 1, (3,)))
else:
    V = fem.VectorFunctionSpace(cube, ("Lagrange", 1))
bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx, v[0] * ufl.dx
if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 10):  # as the README says
    source = {snippet!r}.replace(', petsc_options_prefix="u_"', "")
else:
    source = {snippet!r}
exec(source)
assert abs(problem.solve().x.array.max() - 0.5) < 0.03 and len(problem.A.getNearNullSpace().getVecs()) == 6
problem.solver.view()
""",
    "Firedrake": f"""
from firedrake import *
import firedrake as ufl
V = FunctionSpace(UnitSquareMesh(20, 20), "Lagrange", 1)
{POISSON}
u, bcs = Function(V), DirichletBC(V, 0, 1)
F = action(a, u) - L
{{snippet}}
assert abs(u.dat.data_ro.max() - 0.5) < 1e-3
from petsc_podrecycle.preconditioner.pool import Pool
from petsc_podrecycle.space import sharing
(shared,) = sharing._shared.values()
print(*shared.companions[Pool].current.view())
""",
}


@pytest.mark.parametrize("client", PROGRAMS, ids=str.lower)
def test_snippet(client):
    program = "import petsc_podrecycle\n" + PROGRAMS[client].format(snippet=SNIPPETS[client])
    done = python("-c", program, cwd=ROOT / "tests")
    assert re.search("tuned cycle|kept factor", done.stdout) and "own cycle" not in done.stderr
