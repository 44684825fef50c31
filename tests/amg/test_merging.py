"""Coarse levels on fewer ranks."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from grids import Grid, clamped, configured, sparse_mat
from petsc4py import PETSc
from problems import IS_COMPLEX, WORLD, Solver, printed
from scipy.sparse.csgraph import connected_components

from petsc_podrecycle import RecycledGAMG
from petsc_podrecycle.amg import merging


def boxes(side, numbers):
    """The pairs of ranks that share a face."""
    line = sp.eye(side, k=1)
    faces = sp.kronsum(sp.kronsum(line, line), line).tocoo()
    return numbers[np.stack([faces.row, faces.col])]


@pytest.mark.parametrize("seed", range(4))
def test_groups_are_connected_bounded_and_compact_in_any_order_of_the_ranks(seed):
    random = np.random.default_rng(seed)
    numbers = random.permutation(512) if seed else np.arange(512)
    pairs, sizes, loads = boxes(8, numbers), random.uniform(0.8, 1.2, 512), random.random(512)
    leaders = merging.leaders_of(pairs, np.ones(pairs.shape[1]), sizes, loads, most=12)
    totals, is_within = np.bincount(leaders, sizes, 512), leaders[pairs[0]] == leaders[pairs[1]]
    groups = np.flatnonzero(totals)
    assert totals.max() <= 12 < totals[leaders[pairs[:, ~is_within]]].sum(axis=0).min()
    joined = sp.coo_matrix((np.ones(is_within.sum()), pairs[:, is_within]), (512, 512))
    assert connected_components(joined, directed=False)[0] == len(groups) < 70
    assert is_within.sum() > 1.1 * 512  # chains would have fewer faces within than ranks
    assert all(loads[leader] == loads[leaders == leader].min() for leader in groups)


def test_a_rank_without_nodes_or_neighbours_stays_alone():
    pairs, sizes = np.array([[0, 1, 2], [1, 2, 3]]), np.array([1.0, 1, 0, 1, 1])
    leaders = merging.leaders_of(pairs, np.ones(3), sizes, np.array([2.0, 1, 0, 0, 0]), most=9)
    assert leaders.tolist() == [1, 1, 2, 3, 4]


@pytest.mark.ranks
@pytest.mark.skipif(IS_COMPLEX, reason="the tuned cycle is real")
@pytest.mark.parametrize("is_shuffled", [False, True], ids=["in order", "the last rank in the middle"])
def test_neighbours_merge_and_the_view_shows_it(is_shuffled, capfd, monkeypatch):
    grid = Grid(89, 29)
    entries, modes = clamped(grid.elasticity(), np.repeat(grid.left, 2)), grid.rigid_body_modes()
    strips = np.argsort(grid.x, kind="stable").reshape(3, -1)[[0, 2, 1] if is_shuffled else [0, 1, 2]]
    order = (2 * strips.reshape(-1, 1) + [0, 1]).ravel()
    entries, counts, views = entries[order][:, order], [], []
    matrix = sparse_mat(entries, block=2, modes=modes[order])
    for least in (1, 220):  # a part of the first coarse level has 100 nodes on three ranks
        monkeypatch.setattr(merging, "LEAST_NODES", least)
        solver = Solver("cg", pc=RecycledGAMG(factor="never"))
        configured(solver.ksp.getPC(), {"pc_gamg_coarse_eq_limit": 20})
        counts.append(solver.converges(entries, np.ones(len(order)), matrix))
        solver.ksp.getPC().view(PETSc.Viewer.STDOUT())
        views.append(dict(re.findall(r"(\w[\w ]*) by level: (.*)", printed(capfd))))
    assert [view["ranks"].split(", ")[1] for view in views] == [str(WORLD.size), str(min(WORLD.size, 2))]
    assert len({each.count(",") for each in views[1].values()}) == 1 and len(views[1]) == 4
    assert views[1]["blocks a row"].startswith("9, ") and views[1]["imbalance"].startswith("1.0")
    assert counts[1] <= counts[0] + 1 < 25
