"""Sequences of the kinds on which a direct solver is strong. Each takes a mesh scale and a count."""

from __future__ import annotations

import numpy as np
import skfem
from petsc4py import PETSc
from scipy.spatial import Delaunay

from petsc_podrecycle.backend.arrays import Array
from petsc_podrecycle.models.newton import load_steps
from petsc_podrecycle.models.solid import Solid, lame, voxel_mesh
from petsc_podrecycle.sequences.system import Run

from .assembly import Elements, assembly


def _axes(size: float, cells: tuple[int, ...], lengths: tuple[float, ...]) -> list[Array]:
    return [np.linspace(0, length, max(2, round(size * count)) + 1) for count, length in zip(cells, lengths)]


def _bump(points: Array, centre: list[float], width: float) -> Array:
    return np.exp(-((points - centre) ** 2).sum(axis=1) / width**2)


def _elastic(elements: Elements, poisson: float = 0.3) -> Array:
    (lam, mu), strains = lame(1.0, poisson), elements.strains()
    trace = strains[:, :, :: elements.points.shape[1] + 1].sum(axis=2, keepdims=True)
    return 2 * mu * elements.integrate(strains, strains) + lam * elements.integrate(trace, trace)


def _delaunay_block(size: float) -> Elements:
    """Quadratic tetrahedra on a body-centred lattice with moved points, which leaves no slivers."""
    axes = _axes(size, (18, 8, 8), (2.25, 1, 1))
    corners, centres = (
        np.stack(np.meshgrid(*each, indexing="ij"), axis=-1).reshape(-1, 3)
        for each in (axes, [(axis[1:] + axis[:-1]) / 2 for axis in axes])
    )
    points = np.vstack([corners, centres])
    is_inside = (points > 0) & (points < corners.max(axis=0))
    points += 0.12 * axes[1][1] * is_inside * np.random.default_rng(0).uniform(-1, 1, points.shape)
    cells = Delaunay(points).simplices
    cells = cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12]
    return Elements(skfem.MeshTet(points.T.copy(), cells.T.copy()), skfem.ElementTetP2(), 2)


def tetrahedra(size: float = 1.0, count: int = 25) -> Run:
    """A cantilever of unstructured quadratic tetrahedra, whose damage spreads as the load turns."""
    elements = _delaunay_block(size)
    points, stiffness = elements.points, _elastic(elements)
    with assembly(elements.cells, points, points[:, [0, 0, 0]] < 1e-9) as model:
        for time in np.linspace(0, 1, count):
            damage = 0.9 * time * _bump(elements.centres, [0.4, 0.5, 1], 0.2 + 0.4 * time)
            model.set_matrix(stiffness * (1 - damage)[:, None, None])
            yield model.loaded(np.outer(_bump(points, [2.25, time, 1], 0.4), [0, np.sin(2 * time), -1]))


def stiff_interface(size: float = 1.0, count: int = 20) -> Run:
    """A block in which one layer of cells has barriers of any stiffness up to 1e6, in a zone that moves."""
    axes, random = _axes(size, (28, 22, 18), (1.4, 1.1, 0.9)), np.random.default_rng(2)
    elements = Elements(skfem.MeshHex.init_tensor(*axes), skfem.ElementHex1(), 2)
    points, stiffness, height = elements.points, _elastic(elements), axes[2][1]
    in_layer = abs(elements.centres[:, 2] - axes[2][len(axes[2]) // 2] - height / 2) < height / 4
    gaps = elements.strains()[:, 0, -1] * height  # the closing of each cell at one point
    with assembly(elements.cells, points, points[:, [2, 2, 2]] < 1e-9) as model:
        for time in np.linspace(0, 1, count):
            is_closed = in_layer & (np.hypot(*(elements.centres[:, :2] - [0.4 + 0.6 * time, 0.55]).T) < 0.35)
            barriers = is_closed * height * 1e6 ** random.random(len(gaps))
            model.set_matrix(stiffness + barriers[:, None, None] * gaps[:, :, None] * gaps[:, None, :])
            yield model.loaded(np.outer(_bump(points, [0.4 + 0.6 * time, 0.55, 0.9], 0.3), [0.2, 0, -1]))


def many_loads(size: float = 1.0, count: int = 60) -> Run:
    """One matrix of such tetrahedra, and load cases that have nothing in common."""
    elements, random = _delaunay_block(0.6 * size), np.random.default_rng(1)
    points = elements.points
    with assembly(elements.cells, points, points[:, [0, 0, 0]] < 1e-9) as model:
        model.set_matrix(_elastic(elements))
        for _ in range(count):
            place = (random.random(3) * points.max(axis=0)).tolist()
            yield model.loaded(np.outer(_bump(points, place, 0.2), random.standard_normal(3)))


def plane_plasticity(size: float = 1.0, count: int = 30) -> Run:
    """Newton steps under a strip load: Hencky's von Mises law with 1% hardening, on quadratic triangles."""
    elements = Elements(skfem.MeshTri.init_tensor(*_axes(size, (100, 50), (2, 1))), skfem.ElementTriP2(), 2)
    points, strains, (lam, mu) = elements.points, elements.strains(), lame(1.0, 0.3)
    trace = strains[:, :, :1] + strains[:, :, 3:]
    deviator = strains - trace * np.array([0.5, 0, 0, 0.5])[:, None]
    volumetric, limit, hardening = (lam + mu) * elements.integrate(trace, trace), 1e-3, 0.01
    step = np.outer((points[:, 1] > 1 - 1e-9) * _bump(points, [1, 1], 0.2), [0, -1])
    step *= 1.5e-4 / abs(step).sum()
    displacement, load = np.zeros_like(points), step
    with assembly(elements.cells, points, points[:, [1, 1]] < 1e-9) as model:
        for _ in range(count):
            local = displacement[elements.cells].reshape(len(elements.cells), -1)
            strain = np.einsum("eqci,ei->eqc", deviator, local)
            length = np.linalg.norm(strain, axis=2).clip(1e-300)
            secant = 2 * mu * np.minimum(1, hardening + (1 - hardening) * limit / length.clip(limit / 2))
            shear = elements.integrate(deviator, secant[:, :, None, None] * deviator)
            internal = model.at_nodes(np.einsum("eij,ej->ei", volumetric + shear, local))
            if model.loaded(load - internal).rhs.norm() < 1e-5 * np.linalg.norm(load):
                load = load + step
            flow = np.einsum("eqc,eqci->eqi", strain / length[:, :, None], deviator)[:, :, None]
            loss = (length > limit) * (secant - 2 * mu * hardening)
            model.set_matrix(volumetric + shear - elements.integrate(flow, loss[:, :, None, None] * flow))
            yield model.loaded(load - internal)
            displacement += model.answer()


def shell(size: float = 1.0, count: int = 25) -> Run:
    """Half a pipe of Reissner–Mindlin facets with six unknowns a node, whose wall corrodes."""
    mesh = skfem.MeshQuad.init_tensor(*_axes(size, (80, 60), (4, np.pi)))
    elements, thickness = Elements(mesh, skfem.ElementQuad1(), 2), 0.01
    (along, angle), middle = elements.points.T, elements.centres[:, 1]
    points = np.column_stack([along, np.cos(angle), np.sin(angle)])
    first = np.tile([1.0, 0, 0], (len(middle), 1))
    second = np.column_stack([0 * middle, -np.sin(middle), np.cos(middle)])
    normal = np.cross(first, second)

    def term(values: Array, direction: Array, is_turn: bool) -> Array:
        part = values[:, :, :, None] * direction[:, None, None, :]
        return np.concatenate([0 * part, part] if is_turn else [part, 0 * part], axis=3).reshape(
            *values.shape[:2], 1, -1
        )

    def plane_stress(xx: Array, yy: Array, xy: Array) -> Array:
        strains = np.concatenate([xx, yy, xy], axis=2)
        return elements.integrate(strains, np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) @ strains)

    dx, dy, value = elements.gradients[..., 0], elements.gradients[..., 1], elements.shapes
    membrane = plane_stress(
        term(dx, first, False), term(dy, second, False), term(dy, first, False) + term(dx, second, False)
    )
    bending = plane_stress(
        term(dx, second, True), -term(dy, first, True), term(dy, second, True) - term(dx, first, True)
    )
    shear = np.concatenate(
        [
            term(dx, normal, False) + term(value, second, True),
            term(dy, normal, False) - term(value, first, True),
        ],
        axis=2,
    )
    shear = shear.mean(axis=1, keepdims=True) + 0.03 * shear  # nearly one point, against locking
    drilling = term(value, normal, True) - (term(dx, second, False) - term(dy, first, False)) / 2
    membrane += 0.3 * elements.integrate(shear, shear) + 1e-3 * elements.integrate(drilling, drilling)
    with assembly(elements.cells, points, np.repeat((along < 1e-9)[:, None], 6, axis=1)) as model:
        for time in np.linspace(0, 1, count):
            wall = thickness * (1 - 0.6 * time * _bump(elements.centres, [1 + time, 1.5], 0.8))[:, None, None]
            model.set_matrix(wall * membrane + wall**3 / 12 * bending)
            yield model.loaded(np.outer(1 + _bump(elements.points, [4, 3 * time], 1.0), np.eye(6)[2]))


def high_order(size: float = 1.0, count: int = 25) -> Run:
    """Heat from a moving torch on quartic triangles. The conductivity follows the last temperature."""
    elements = Elements(skfem.MeshTri.init_tensor(*_axes(size, (55, 55), (1, 1))), skfem.ElementTriP4(), 6)
    points, gradients = elements.points, elements.gradients.swapaxes(2, 3)
    stiffness, temperature = elements.integrate(gradients, gradients), np.zeros(len(points))
    masses = np.einsum("eq,eqn->en", elements.volumes, elements.shapes)
    with assembly(elements.cells, points, points[:, :1] < 1e-9) as model:
        for time in np.linspace(0, 1, count):
            model.set_matrix(stiffness * (1 + temperature[elements.cells].mean(axis=1))[:, None, None])
            source = 100 * _bump(elements.centres, [0.2 + 0.6 * time, 0.5], 0.1)
            yield model.loaded(model.at_nodes(masses * source[:, None]))
            temperature = model.answer()[:, 0]


def _pushed_block(axes: list[Array], poisson: float, force: list[float], count: int) -> Run:
    """Held at x = 0, with the force of each load step on its other end."""
    points, cells = voxel_mesh(*axes)
    solid = Solid(points, cells, points[:, [0, 0, 0]] == 0, PETSc.COMM_WORLD)
    solid.system.matrix.setOption(PETSc.Mat.Option.SPD, False)
    is_end = points[:, 0] == axes[0][-1]
    return load_steps(solid, lame(1.0, poisson), np.outer(is_end / is_end.sum(), force), 1e-5, count)


def rubber(size: float = 1.0, count: int = 30) -> Run:
    """A nearly incompressible pad (ν = 0.499), pulled and sheared."""
    return _pushed_block(_axes(size, (8, 24, 24), (1, 3, 3)), 0.499, [0.05, 0.02, 0], count)


def buckling(size: float = 1.0, count: int = 30) -> Run:
    """A column that follows its straight path past Euler's load, from the third load step on."""
    euler = np.pi**2 / 12 / (2 * 8) ** 2
    return _pushed_block(_axes(size, (64, 8, 8), (8, 1, 1)), 0.3, [-0.41 * euler, 0, 1e-4 * euler], count)
