"""Folders as people have them."""

import gzip
import io
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from problems import diffusion

from petsc_podrecycle.sequences.discovery import find_systems
from petsc_podrecycle.sequences.replay import replay

MATRIX, RHS = diffusion(side=3), np.linspace(-1e-3, 1, 9)
SPARSE = scipy.sparse.csr_matrix(MATRIX)


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def market(array, **options):
    return written(scipy.io.mmwrite, array, precision=17, **options)


def petsc_matrix(index=">i4", rows=9, sparse=SPARSE):
    header = [1211216, rows, rows, sparse.nnz, *np.diff(sparse.indptr), *sparse.indices]
    return np.array(header, index).tobytes() + sparse.data.astype(">f8").tobytes()


def petsc_vector(index=">i4", values=RHS):
    return np.array([1211214, len(values)], index).tobytes() + values.astype(">f8").tobytes()


def typed(text):
    """As from Fortran and Windows: a mark, CRLF, capitals, D exponents, comments and blank lines."""
    text = re.sub(r"(\d)e", r"\1D", text.decode()).upper().replace("\n", "\r\n\r\n% a comment\r\n")
    return text.encode("utf-8-sig")


A, B = market(SPARSE, symmetry="general"), market(RHS[:, None])
GOOD = {
    "petsc": {
        "A_1.dat": petsc_matrix(),
        "rhs_1.dat": petsc_vector(),
        "A_1.dat.info": b"-matload_block_size 3",
    },
    "petsc 64-bit": {"mat1": petsc_matrix(">i8"), "rhs1": petsc_vector(">i8")},
    "petsc gz": {"A1.dat.gz": gzip.compress(petsc_matrix()), "b1.dat.gz": gzip.compress(petsc_vector())},
    "general": {"K1.mtx": A, "f1.mtx": B},
    "symmetric": {
        "k01.MTX": market(SPARSE, symmetry="symmetric"),
        "F1.mtx": market(scipy.sparse.coo_matrix(RHS).T),
    },
    "dense": {"A.mtx": market(MATRIX), "b.mtx": B},
    "gz": {"A_1.mtx.gz": gzip.compress(A), "b_1.mtx.gz": gzip.compress(B)},
    "typed": {"A_1.mtx": typed(A), "b_1.mtx": typed(B)},
    "utf-16": {"A_1.mtx": A.decode().encode("utf-16"), "b_1.mtx": B},
    "numpy": {"A_1.npz": written(scipy.sparse.save_npz, SPARSE), "b_1.npy": written(np.save, RHS)},
    "long names": {"Kglobal_step1.mtx": A, "force_step1.mtx": B},
}
STRAYS = {
    "about.txt": b"hello",
    "figure1.png": b"\x89PNG",
    "A_1.mtx.bak": A,
    "._A_1.mtx": b"\0",
    "build_2.log": b"",
}


def read(folder, files, *patterns):
    for name, contents in files.items():
        (folder / name).write_bytes(contents)
    return [
        (s.matrix[:, :], s.rhs.array.copy(), s.matrix.getBlockSize())
        for s in replay(find_systems(folder, *patterns))
    ]


@pytest.mark.parametrize("form", GOOD)
def test_every_form_gives_the_same_system(form, tmp_path):
    ((matrix, rhs, block_size),) = read(tmp_path, {**GOOD[form], **STRAYS})
    np.testing.assert_allclose(matrix, MATRIX, rtol=1e-15)
    np.testing.assert_allclose(rhs, RHS, rtol=1e-15)
    assert block_size == (3 if form == "petsc" else 1)


def test_numeric_order(tmp_path):
    files = {f"A{i}.mtx": market(i * SPARSE) for i in (10, 2)} | {
        f"b{i}.mtx": market(i * RHS[:, None]) for i in (10, 2)
    }
    scales = [(matrix[0, 0] / MATRIX[0, 0], rhs[-1]) for matrix, rhs, _ in read(tmp_path, files)]
    np.testing.assert_allclose(scales, [(2, 2), (10, 10)])


def test_one_matrix_many_right_hand_sides_and_patterns(tmp_path):
    files = {
        "stiff.mtx": A,
        "load1.npy": written(np.save, np.outer(RHS, [1, 2])),
        "load2.dat": 2 * petsc_vector(values=3 * RHS),
    }
    assert [rhs[-1] for _, rhs, _ in read(tmp_path, files, "stiff*", "load*")] == [1, 2, 3, 3]


HEADER = b"%%MatrixMarket matrix coordinate real general\n"
BAD = {
    "no matrices found": {},
    "A_2.mtx: no right-hand side": {"A_1.mtx": A, "b_1.mtx": B, "A_2.mtx": A},
    "b_3.mtx: no matrix": {"A_1.mtx": A, "b_1.mtx": B, "A_2.mtx": A, "b_2.mtx": B, "b_3.mtx": B},
    "has the same number as A_01.mtx": {"A_1.mtx": A, "A_01.mtx": A, "b_1.mtx": B},
    "b_1.dat: has size 4 x 1, but its matrix has 9": {"A_1.mtx": A, "b_1.dat": petsc_vector(values=RHS[:4])},
    "A_1.mtx: cut off": {"A_1.mtx": A[:300], "b_1.mtx": B},
    "A_1.dat: cut off": {"A_1.dat": petsc_matrix()[:-8], "b_1.mtx": B},
    "A_1.mtx.gz: .*cut off": {"A_1.mtx.gz": gzip.compress(A)[:-20], "b_1.mtx": B},
    "A_1.npz: cut off": {"A_1.npz": written(scipy.sparse.save_npz, SPARSE)[:-50], "b_1.mtx": B},
    "b_1.npy: cut off": {"A_1.mtx": A, "b_1.npy": written(np.save, RHS)[:-8]},
    "b_1.mtx: empty": {"A_1.mtx": A, "b_1.mtx": b""},
    "A_1.mtx: the matrix is not square": {"A_1.mtx": market(SPARSE[:, :8]), "b_1.mtx": B},
    "A_1.mtx: the matrix is not symmetric": {"A_1.mtx": market(scipy.sparse.triu(SPARSE)), "b_1.mtx": B},
    "A_1.mtx: it says symmetric": {"A_1.mtx": A.replace(b"general", b"symmetric"), "b_1.mtx": B},
    "A_1.mtx: its header claims size": {
        "A_1.mtx": HEADER + b"2000000000 2000000000 1\n1 1 1\n",
        "b_1.mtx": B,
    },
    "A_1.mtx: .*claims 99999999999999 entries": {
        "A_1.mtx": HEADER + b"9 9 99999999999999\n1 1 1\n",
        "b_1.mtx": B,
    },
    "A_1.dat: .*claims 2000000000 x": {"A_1.dat": petsc_matrix(rows=2 * 10**9), "b_1.mtx": B},
    "b_1.mtx: has size 9 x 2000000000": {"A_1.mtx": A, "b_1.mtx": HEADER + b"9 2000000000 1\n1 1 1\n"},
    "A_1.mtx: .*'1,5'": {"A_1.mtx": HEADER + b"1 1 1\n1 1 1,5\n", "b_1.mtx": B},
    "b_1.dat: holds NaN": {"A_1.mtx": A, "b_1.dat": petsc_vector(values=RHS * np.nan)},
}


@pytest.mark.parametrize("message", BAD)
def test_one_line_names_the_file_and_the_cause(message, tmp_path):
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path, BAD[message])
    assert "\n" not in str(caught.value)
