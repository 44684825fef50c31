"""A small compressed file is refused before it fills the memory."""

import bz2
import gzip
import io
import re
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from launching import run

MANY = 15_000_000
MARKET = b"%%MatrixMarket matrix coordinate real general\n"
MATRIX = MARKET + b"12 12 12\n" + b"".join(b"%d %d 1\n" % (i, i) for i in range(1, 13))
PEAK = """
import re, sys
from petsc_podrecycle.cli import main
status = main(["compare", sys.argv[1]])
print(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0])
sys.exit(status)
"""


def packed(start, piece, count):
    return gzip.compress(start) + gzip.compress(piece * (count // 50)) * 50


def written(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def npy_header(*shape):
    return written(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )


def binary(*header):
    return np.array(header, ">i4").tobytes()


TOO_LONG, EXPANDS = "too long for its matrix|its matrix has 12 rows", "expands more than 50-fold"
FILES = {
    "b.txt.gz": (lambda: packed(b"", b"1\n", MANY), TOO_LONG),
    "b.row.gz": (lambda: packed(b"", b"10 ", MANY // 2), TOO_LONG),
    "b.csv.bz2": (lambda: bz2.compress(b"1,kN\n" * 10**5) * 60, TOO_LONG),
    "b.ragged.gz": (lambda: packed(b"1\n" * 11, b"10 ", MANY // 2), TOO_LONG),
    "b.petsc.gz": (lambda: packed(b"Vec Object: 1 MPI process\n  type: seq\n", b"1\n", MANY), TOO_LONG),
    "b.many.gz": (lambda: packed(b"", b"Vec Object:\n1\n", 2 * 10**6), "more than 50,000 objects"),
    "b.mtx.gz": (
        lambda: packed(b"%%MatrixMarket matrix array real general\n12 1000000\n", b"1\n", 12 * 10**6),
        "at most 10,000",
    ),
    "b.npy.gz": (lambda: packed(npy_header(10**8), bytes(8), 10**8), EXPANDS),
    "b.dat.gz": (lambda: packed(binary(1211214, 10**8), bytes(8), 10**8), EXPANDS),
    "b.npz": (lambda: written(np.savez_compressed, b=np.zeros(10**7)), EXPANDS),
    "b.mat": (lambda: written(scipy.io.savemat, {"b": np.zeros(10**7)}, do_compression=True), EXPANDS),
    "A.mtx.gz": (
        lambda: packed(MARKET + b"12 12 5000000\n", b"1 1 1\n", 5 * 10**6),
        "5000000 entries for a size of 12 x 12",
    ),
    "A.large.gz": (lambda: packed(MARKET + b"9999 9999 50000000\n", b"1 1 1\n", 5 * 10**7), EXPANDS),
    "A.petsc.gz": (
        lambda: packed(b"Mat Object:\nrow 0:", b" (0, 1.)", 4 * 10**6),
        "4000000 entries for a size of 1 x 1",
    ),
    "A.npz": (
        lambda: written(
            sp.save_npz, sp.coo_matrix((np.ones(3 * 10**6), np.zeros((2, 3 * 10**6), int)), (12, 12))
        ),
        EXPANDS,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_refusal_takes_little_memory(name, tmp_path):
    make, cause = FILES[name]
    (tmp_path / name).write_bytes(make())
    other, contents = ("A.mtx", MATRIX) if name.startswith("b") else ("b.txt", b"1\n" * 12)
    (tmp_path / other).write_bytes(contents)
    done = run(sys.executable, "-c", PEAK, tmp_path, status=2)
    assert re.search(f"{name}: .*({cause})", done.stderr) and int(done.stdout) < 400 * 1024
