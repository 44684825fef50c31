import shutil
from pathlib import Path

import numpy as np
import pytest
from petsc4py import PETSc
from problems import IS_COMPLEX, RECYCLING_PRESETS, WORLD, Solver, raises, sequence

from petsc_podrecycle.storage.checkpoint import FOOTER, MAGIC

pytestmark = [pytest.mark.ranks, pytest.mark.builds]
VERSION_1 = Path(__file__).parent.parent / "data/space-v1.pod"  # sequence(2, side=6), keep=8, on 2 ranks


def on_root(action):
    WORLD.Barrier()
    if WORLD.rank == 0:
        action()
    WORLD.Barrier()


@pytest.mark.parametrize("preset", RECYCLING_PRESETS)
def test_a_restart_changes_no_count(preset, folder):
    systems, path = list(sequence(6)), folder / "space.pod"
    limits = {} if preset == "no_truncation" else {"max_vectors": 60}
    counts = []
    for part in (systems[:3], systems[3:]):
        solver = Solver(preset, save=path, load=path, **limits)
        counts += solver.counts(part)
        solver.ksp.destroy()
    assert counts == Solver(preset, **limits).counts(systems)
    assert [entry.name for entry in folder.iterdir()] == ["space.pod"]


def test_save_and_load_in_mid_run_and_across_rank_counts(folder):
    first, second = sequence(2)
    parallel, alone = Solver(), Solver(comm=PETSc.COMM_SELF)
    parallel.converges(*first)
    parallel.context.save(folder / "all")
    alone.context.load(folder / "all")
    expected = parallel.converges(*second)
    assert abs(alone.converges(*second) - expected) <= 1
    alone.context.save(folder / f"rank{WORLD.rank}")
    WORLD.Barrier()
    parallel.counts(sequence(3, seed=4))
    parallel.context.load(folder / "rank0")
    assert parallel.converges(*second) == 0


def test_a_version_1_file_opens_for_good():
    solver, systems = Solver(load=VERSION_1), list(sequence(2, side=6))
    if IS_COMPLEX or np.dtype(PETSc.IntType).itemsize == 8:
        with raises(ValueError, match="type (float64|int32), but this PETSc has"):
            solver.converges(*systems[1])
    else:
        assert solver.converges(*systems[1]) == 0
        assert (solver.report.vectors_used, solver.report.truncations) == (8, 2)


def flipped(position):
    return lambda data: data[:position] + bytes([data[position] ^ 1]) + data[position:][1:]


DAMAGE = {
    "cut off": (lambda data: data[: len(data) // 2], "damaged or cut off"),
    "empty": (lambda data: b"", "not a saved recycled space"),
    "vector header": (flipped(3), "damaged"),
    "vector": (flipped(999), "checksum of its vectors"),
    "description": (flipped(-FOOTER.size - 9), "checksum of its description"),
    "front lost": (lambda data: data[8:], "length does not match"),
    "later version": (lambda data: data[: -len(MAGIC) - 1] + b"\x02" + MAGIC, "format version 2"),
}


@pytest.mark.parametrize("damage", [*DAMAGE, "size"])
def test_a_bad_file_is_refused_on_all_ranks_and_left_alone(damage, folder):
    path, writer = folder / "space.pod", Solver()
    writer.counts(sequence(1, side=9 if damage == "size" else 12))
    writer.context.save(path)
    spoil, message = DAMAGE.get(damage, (bytes, "size 81, but the system has size 144"))
    on_root(lambda: path.write_bytes(spoil(path.read_bytes())))
    before = path.read_bytes()
    solver = Solver(load=path, save=path)
    for _ in range(2):
        with raises(ValueError, match=message):
            solver.counts(sequence(1))
    solver.ksp.destroy()
    assert path.read_bytes() == before


def test_missing_paths(folder):
    with raises(FileNotFoundError, match="cannot load a recycled space from .*absent"):
        Solver(load=folder / "absent").counts(sequence(1))
    with raises(OSError, match="ksp_podrecycle_save: .* a folder that exists"):
        Solver(save=folder / "absent/space").counts(sequence(1))
    solver = Solver()
    with raises(ValueError, match="nothing to save"):
        solver.context.save(folder / "space")


def test_a_failed_save_leaves_the_last_checkpoint(folder):
    path, solver = folder / "space.pod", Solver()
    solver.counts(sequence(1))
    solver.context.save(path)
    before = path.read_bytes()
    solver.counts(sequence(2))
    on_root((folder / "space.pod.partial").mkdir)
    with raises(OSError, match="cannot save the recycled space"):
        solver.context.save(path)
    assert path.read_bytes() == before
    on_root(lambda: shutil.rmtree(folder / "space.pod.partial"))
    solver.context.save(path)
    assert path.read_bytes() != before
