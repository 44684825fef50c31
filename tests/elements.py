"""Small elastic bodies of any element, by scikit-fem."""

import numpy as np
import skfem
from grids import clamped
from skfem.helpers import div
from skfem.models.elasticity import lame_parameters, linear_elasticity

ELEMENTS = {
    "P1 tetrahedra": (skfem.MeshTet, skfem.ElementTetP1),
    "Q1 hexahedra": (skfem.MeshHex, skfem.ElementHex1),
    "P2 triangles": (skfem.MeshTri, skfem.ElementTriP2),
    "Q2 quadrilaterals": (skfem.MeshQuad, skfem.ElementQuad2),
    "S2 quadrilaterals": (skfem.MeshQuad, skfem.ElementQuadS2),
    "P2 tetrahedra": (skfem.MeshTet, skfem.ElementTetP2),
    "Q2 hexahedra": (skfem.MeshHex, skfem.ElementHex2),
    "S2 hexahedra": (skfem.MeshHex, skfem.ElementHexS2),
}


def rigid_body_modes(points):
    x = points - points.mean(axis=0)
    turns = [x[:, ::-1] * [-1, 1]] if x.shape[1] == 2 else [np.cross(axis, x) for axis in np.eye(3)]
    return np.column_stack(
        [each.ravel() for each in [*(axis + 0 * x for axis in np.eye(x.shape[1])), *turns]]
    )


class Body:
    """A bar along x, held at its start, with its nodes in order along it. `bend` curves it and its edges."""

    def __init__(self, name, *cells, bend=0.0, thickness=1.0):
        kind, element = ELEMENTS[name]
        mesh = kind.init_tensor(*(np.arange(count + 1.0) for count in cells))
        mesh = mesh.scaled([1] * (len(cells) - 1) + [thickness])
        self.vertices, self.dimension = mesh.nvertices, len(cells)
        straight = skfem.Basis(mesh, element()).doflocs.T
        if bend:
            mesh = {skfem.MeshTri: skfem.MeshTri2, skfem.MeshTet: skfem.MeshTet2}[kind].from_mesh(mesh)
            x, y, *z = mesh.doflocs
            radius = 1 / bend + y
            mesh = type(mesh)(np.array([radius * np.sin(bend * x), radius * np.cos(bend * x), *z]), mesh.t)
        basis = skfem.Basis(mesh, skfem.ElementVector(element()), intorder=4)
        nodes = np.lexsort(straight.T[::-1])
        order = np.array(basis.split_indices()).T[nodes].ravel()
        self.points = skfem.Basis(mesh, element()).doflocs.T[nodes]
        self.free_matrix = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)[order][:, order]
        dilatancy = skfem.BilinearForm(lambda u, v, _: div(u) * v.grad[0, 0] - div(v) * u.grad[0, 0])
        self.skew_matrix = dilatancy.assemble(basis)[order][:, order]
        self.fixed = np.repeat(straight[nodes, 0] < 1e-9, self.dimension)
        self.matrix, self.modes = clamped(self.free_matrix, self.fixed), rigid_body_modes(self.points)
        self.load = np.tile([0.1, -1, 0.3][: self.dimension], len(nodes)) * ~self.fixed
