"""DOLFINx: a footing on von Mises soil with linear hardening, in plane strain on quadratic triangles."""

import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI

# isort: split
from beside_direct import CHOLESKY, cells, newton_problem, race
from dolfinx import fem, mesh

MU, BULK, YIELD, HARDENING, DEGREE = 400.0, 870.0, 1.0, 20.0, 2

domain = mesh.create_rectangle(MPI.COMM_WORLD, [np.zeros(2), np.array([2.0, 1])], cells(100, 50))
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0)), V)]
# At each quadrature point: the plastic strain's xx, yy and xy, and the accumulated plastic strain.
W = fem.functionspace(domain, basix.ufl.quadrature_element("triangle", (4,), degree=DEGREE))
u, v, history, pressure = fem.Function(V), ufl.TestFunction(V), fem.Function(W), fem.Constant(domain, 0.0)


def in_space(xx, yy, xy, zz=0):
    return ufl.as_matrix([[xx, xy, 0], [xy, yy, 0], [0, 0, zz]])


def strain(w):
    return in_space(w[0].dx(0), w[1].dx(1), (w[0].dx(1) + w[1].dx(0)) / 2)


# Radial return; UFL's derivative of it is the consistent tangent.
plastic = in_space(history[0], history[1], history[2], -history[0] - history[1])
trial = 2 * MU * (ufl.dev(strain(u)) - plastic)
equivalent = ufl.sqrt(1.5 * ufl.inner(trial, trial) + 1e-30)
slip = ufl.max_value(equivalent - YIELD - HARDENING * history[3], 0) / (3 * MU + HARDENING)
flow = 1.5 * slip * trial / equivalent
stress = trial - 2 * MU * flow + BULK * ufl.tr(strain(u)) * ufl.Identity(3)
updated = history + ufl.as_vector([flow[0, 0], flow[1, 1], flow[0, 1], slip])
updated = fem.Expression(updated, W.element.interpolation_points)

x, dx = ufl.SpatialCoordinate(domain), ufl.dx(metadata={"quadrature_degree": DEGREE})
under_footing = ufl.conditional(ufl.And(abs(x[0] - 1) < 0.2, x[1] > 0.999), 1, 0)
residual = ufl.inner(stress, strain(v)) * dx + pressure * under_footing * v[1] * ufl.ds
forms = {"J": fem.form(ufl.derivative(residual, u)), "bcs": bcs, "petsc_options_prefix": "footing_"}
residual = fem.form(residual)


def load_steps(petsc_options):
    u.x.array[:], history.x.array[:], following = 0, 0, fem.Function(W)
    problem = newton_problem(residual, u, petsc_options, **forms)
    for share in np.linspace(0.3, 3, 10):
        pressure.value = share * YIELD
        problem.solve()
        following.interpolate(updated)
        history.x.array[:] = following.x.array
    if not domain.comm.allreduce(history.x.array[3::4].max(initial=0), MPI.MAX) > 0:
        raise SystemExit("the soil has not yielded")
    return u.x.petsc_vec.copy()


race("A footing on plastic soil", load_steps, CHOLESKY)
