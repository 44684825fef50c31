"""Folders as people have them."""

import bz2
import gzip
import io
import re
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from petsc4py import PETSc
from problems import IS_COMPLEX, diffusion, to_mat, to_vec

from petsc_podrecycle.sequences.discovery import find_systems, survey
from petsc_podrecycle.sequences.replay import replay

MATRIX, RHS = diffusion(side=3).real, np.linspace(-1e-3, 1, 9)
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
    "dense": {"A.mtx": market(MATRIX, symmetry="general"), "b.mtx": B},
    "dense triangle": {"A.mtx": market(MATRIX, symmetry="symmetric"), "b.mtx": B},
    "gz": {"A_1.mtx.gz": gzip.compress(A), "b_1.mtx.gz": gzip.compress(B)},
    "typed": {"A_1.mtx": typed(A), "b_1.mtx": typed(B)},
    "no-break spaces": {"A_1.mtx": A.replace(b" ", b"\xc2\xa0"), "b_1.mtx": B},
    "numpy": {"A_1.npz": written(scipy.sparse.save_npz, SPARSE), "b_1.npy": written(np.save, RHS)},
    "numpy gz": {"A_1.mtx": A, "b_1.npy.gz": gzip.compress(written(np.save, RHS))},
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
        (folder / name).parent.mkdir(exist_ok=True)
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


@pytest.mark.builds
@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
@pytest.mark.parametrize("symmetry", ["general", "hermitian"])
def test_imaginary_parts_are_read(symmetry, tmp_path):
    expected, load = diffusion(side=3), (1 + 2j) * RHS
    entries = market(scipy.sparse.csr_matrix(expected), symmetry=symmetry)
    ((matrix, rhs, _),) = read(tmp_path, {"A.mtx": entries, "b.mtx": market(load[:, None])})
    assert expected.imag.any()
    np.testing.assert_allclose(matrix, expected, rtol=1e-15)
    np.testing.assert_allclose(rhs, load, rtol=1e-15)


def test_a_comment_among_the_entries_is_not_taken_for_an_imaginary_part(tmp_path):
    *lines, last = market(SPARSE).splitlines(keepends=True)
    entries = b"".join([*lines, b"% row 9 is the last\n", last])
    ((matrix, _, _),) = read(tmp_path, {"A.mtx": entries, "b.mtx": market(RHS[:, None])})
    np.testing.assert_allclose(matrix, MATRIX, rtol=1e-15)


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
TRIPLETS = A.split(b"\n", 3)[3]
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
    "A_1.mtx: .*must be UTF-8": {"A_1.mtx": A.decode().encode("utf-16"), "b_1.mtx": B},
    "A_1.mtx: .*'1.5-100'": {"A_1.mtx": HEADER + b"1 1 1\n1 1 1.5-100\n", "b_1.mtx": B},
    "b.csv: empty": {"A.mtx": A, "b.csv": b"node,force\n"},
    "b_1.mtx: empty": {"A_1.mtx": A, "b_1.mtx": b""},
    "A_1.mtx: the matrix is not square": {"A_1.mtx": market(SPARSE[:, :8]), "b_1.mtx": B},
    "A_1.mtx: its indices count from 0": {"A_1.mtx": HEADER + b"2 2 2\n0 0 1\n1 1 1\n", "b_1.txt": b"1\n2\n"},
    "A_1.mtx: .*its header claims 1 entries": {
        "A_1.mtx": HEADER + b"2 2 1\n1 1 1\n2 2 1\n",
        "b_1.txt": b"1\n2\n",
    },
    "b_1.csv: line 1: '1,5' may be one number or two": {"A_1.mtx": A, "b_1.csv": b"1,5\n" * 9},
    "b_1.txt: line 2: 'n/a' is no number": {"A_1.mtx": A, "b_1.txt": b"1\nn/a\n3\n"},
    "b.dat: 2 right-hand sides do not pair with 3": {
        "A.dat": 3 * petsc_matrix(),
        "b.dat": 2 * petsc_vector(),
    },
    "out: it holds 2 matrices and 4 vectors": {"out": 2 * (petsc_matrix() + 2 * petsc_vector())},
    "plate.mtx: has the same number as beam.mtx": {"beam.mtx": A, "plate.mtx": A, "b.mtx": B},
    "next_2.mtx: it may be the matrix for b_2": {"A_1.mtx": A, "next_2.mtx": A, "b_1.mtx": B, "b_2.mtx": B},
    "A_1.dat: .*bare triplets.*%%MatrixMarket": {"A_1.dat": TRIPLETS, "b_1.mtx": B},
    "Job_STIF1.mtx: .*Abaqus": {"Job_STIF1.mtx": TRIPLETS.replace(b" ", b", "), "Job_LOAD1.mtx": B},
    "job.sti: .*CalculiX": {"job.sti": TRIPLETS},
    "IJ.out.A.00000: .*hypre": {"IJ.out.A.00000": b"0 8 0 8\n" + TRIPLETS},
    "beam.rsa: .*Harwell-Boeing": {"beam.rsa": b"title\n 5 1 2 2 0\nRSA 9 9 21 0\n(10I8)\n1 2\n"},
    "A.mat: .*-v7": {"A.mat": b"MATLAB 7.3 MAT-file"},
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


THREE = [((1 + step) * SPARSE + scipy.sparse.eye(9), RHS + step) for step in range(3)]


def each(matrix_name, write_matrix, rhs_name, write_rhs, labels=(1, 2, 3)):
    files = {}
    for label, (matrix, rhs) in zip(labels, THREE):
        for name, data in ((matrix_name, write_matrix(matrix.tocsr())), (rhs_name, write_rhs(rhs))):
            files[name.format(label)] = files.get(name.format(label), b"") + data
    return files


def general(matrix):
    return market(matrix, symmetry="general")


def column(rhs):
    return market(rhs[:, None])


def binary(matrix):
    return petsc_matrix(sparse=matrix)


def binary_rhs(rhs):
    return petsc_vector(values=rhs)


def single(data, count):
    return data[: -8 * count] + np.frombuffer(data[-8 * count :], ">f8").astype(">f4").tobytes()


def lines(template, title=""):
    return lambda rhs: (title + "".join(template.format(float(v), i) for i, v in enumerate(rhs))).encode()


def with_whole_diagonal_blocks(matrix):
    return scipy.sparse.csr_matrix(matrix.toarray() * (np.arange(9)[:, None] // 3 <= np.arange(9) // 3))


SEQUENCES = {
    "several objects in two files": each("A.dat", binary, "b.dat", binary_rhs),
    "binaryoutput": each("binaryoutput", binary, "binaryoutput", binary_rhs),
    "the same, compressed": {"out.gz": gzip.compress(each("x", binary, "x", binary_rhs)["x"])},
    "A and b together": each("system{}.bin", binary, "system{}.bin", binary_rhs),
    "numbered matrices, one file of vectors": each("A{}.dat", binary, "b.dat", binary_rhs),
    "sbaij": each("A{}.dat", lambda a: binary(scipy.sparse.triu(a, format="csr")), "b{}.dat", binary_rhs),
    "sbaij with blocks": each(
        "A{}.dat", lambda a: binary(with_whole_diagonal_blocks(a)), "b{}.dat", binary_rhs
    ),
    "single": each(
        "A{}.dat", lambda a: single(binary(a), a.nnz), "b{}.dat", lambda b: single(binary_rhs(b), 9)
    ),
    "one triangle as general": each("A{}.mtx", lambda a: general(scipy.sparse.tril(a)), "b{}.mtx", column),
    "both triangles as symmetric": each(
        "A{}.mtx", lambda a: general(a).replace(b"general", b"symmetric"), "b{}.mtx", column
    ),
    "bzip2": each("A{}.mtx.bz2", lambda a: bz2.compress(general(a)), "b{}.mtx", column),
    "plain text": each("A{}.mtx", general, "load{}.txt", lines("{:.17e}\n", "# a comment\n")),
    "a row of CSV": each("A{}.mtx", general, "b{}.csv", lines("{},")),
    "CSV with a title and an index": each(
        "A{}.mtx", general, "b{}.csv", lines("{1},{0}\r\n", "row,value\r\n")
    ),
    "decimal commas": each(
        "A{}.mtx", general, "b{}.csv", lambda b: lines("{1};{0}\n")(b).replace(b".", b",")
    ),
    "vector": each(
        "A{}.mtx", general, "b{}.mtx", lines("{}\n", "%%MatrixMarket vector array real general\n9\n")
    ),
    "suitesparse": each("bcsstk{}.mtx", general, "bcsstk{}_b.mtx", column),
    "prefix": each("step{}_A.mtx", general, "step{}_b.mtx", column),
    "decimal times": each("A_{}.mtx", general, "b_{}.mtx", column, ["0.25", "0.5", "0.75"]),
    "exponents": each("A_t{}.mtx", general, "b_t{}.mtx", column, ["5.0e-03", "1.0e-02", "1.5e-02"]),
    "several numbers": each("A_{}.mtx", general, "b_{}.mtx", column, ["1_2", "1_10", "2_1"]),
    "a number of one family alone": each("K3d_{}.mtx", general, "f_{}.mtx", column),
    "first unnumbered": each("A{}.mtx", general, "b{}.mtx", column, ["", "_1", "_2"]),
    "later ones suffixed": {
        name.replace("A_2", "A_2_new").replace("A_3", "A_3_new"): data
        for name, data in each("A_{}.mtx", general, "b_{}.mtx", column).items()
    },
    "a folder for each step": each("step{}/A.mtx", general, "step{}/b.mtx", column),
    "beside mass and solution": {
        **each("K{}.mtx", general, "f{}.mtx", column),
        **each("M{}.mtx", general, "x{}.mtx", column),
    },
    "matlab": {
        f"step{i}.mat": written(scipy.io.savemat, {"K": a.tocsc(), "f": b, "x": b, "dt": 0.1})
        for i, (a, b) in enumerate(THREE)
    },
    "savez": {f"s{i}.npz": written(np.savez, A=a.toarray(), b=b) for i, (a, b) in enumerate(THREE)},
}


def assert_three(systems, rtol=1e-15):
    assert len(systems) == 3
    for (matrix, rhs, _), (expected, expected_rhs) in zip(systems, THREE):
        np.testing.assert_allclose(matrix, expected.toarray(), rtol=rtol)
        np.testing.assert_allclose(rhs, expected_rhs, rtol=rtol)


@pytest.mark.parametrize("form", SEQUENCES)
def test_every_form_gives_the_same_sequence(form, tmp_path):
    assert_three(read(tmp_path, {**SEQUENCES[form], **STRAYS}), 1e-7 if form == "single" else 1e-15)


@pytest.mark.parametrize("names", [("A.out", "b.out"), ("both", "both"), ("A{}.out", "b{}.out")], ids=str)
@pytest.mark.parametrize("style", ["binary", "default", "ascii_matlab", "ascii_matrixmarket", "ascii_dense"])
def test_what_petsc_itself_writes(style, names, tmp_path):
    viewers, create = {}, "createBinary" if style == "binary" else "createASCII"
    for step, (sparse, rhs) in enumerate(THREE):
        matrix = to_mat(sparse.toarray())
        for name, item in zip(names, (matrix, to_vec(matrix, rhs))):
            if (path := str(tmp_path / name.format(step))) not in viewers:
                viewers[path] = getattr(PETSc.Viewer(), create)(path, "w")
                viewers[path].pushFormat(
                    getattr(PETSc.Viewer.Format, style.upper(), PETSc.Viewer.Format.DEFAULT)
                )
            item.view(viewers[path])
    for viewer in viewers.values():
        viewer.destroy()
    assert_three(read(tmp_path, {}), 1e-5)


@pytest.mark.builds
@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
@pytest.mark.parametrize("kind", ["aij", "dense"])
@pytest.mark.parametrize("style", ["DEFAULT", "ASCII_MATLAB", "ASCII_DENSE"])
def test_imaginary_parts_as_petsc_writes_them(style, kind, tmp_path):
    expected, load = diffusion(side=3), np.arange(9) * (1 - 2j)
    given = to_mat(expected).convert(kind)
    for name, item in ("A.out", given), ("b.out", to_vec(given, load)):
        viewer = PETSc.Viewer().createASCII(str(tmp_path / name), "w")
        viewer.pushFormat(getattr(PETSc.Viewer.Format, style))
        item.view(viewer)
        viewer.destroy()
    ((matrix, rhs, _),) = read(tmp_path, {})
    np.testing.assert_allclose(matrix, expected, rtol=1e-5)
    np.testing.assert_allclose(rhs, load, rtol=1e-5)


def test_a_single_file_and_what_goes_with_it(tmp_path):
    read(tmp_path, {"out": SEQUENCES["binaryoutput"]["binaryoutput"]})
    assert len(find_systems(tmp_path / "out")) == 3
    for name, data in SEQUENCES["suitesparse"].items():
        (tmp_path / name).write_bytes(data)
    ((matrix, rhs),) = ((e.matrix.path.name, e.rhs.path.name) for e in find_systems(tmp_path / "bcsstk2.mtx"))
    assert (matrix, rhs) == ("bcsstk2.mtx", "bcsstk2_b.mtx")


def test_steps_and_iterations_after_a_point_run_in_their_order(tmp_path):
    files = {f"b_1.{i}.mtx": column(i * RHS) for i in range(1, 12)}
    assert [rhs[-1] for _, rhs, _ in read(tmp_path, {"A.mtx": A, **files})] == list(range(1, 12))


def test_skipped_files_are_listed_with_the_reason(tmp_path):
    read(tmp_path, {"A_1.mtx": A, "b_1.mtx": B, "M_1.mtx": A, "about.txt": b"hello"})
    skipped = {path.name: reason for path, reason in survey(tmp_path).skipped.items()}
    assert list(skipped) == ["M_1.mtx", "about.txt"] and "no format" in skipped["about.txt"]


@pytest.mark.parametrize(
    ("name", "data", "filler"),
    [("A.mtx", A, b" "), ("A.mtx", A, b"1 1 1\n"), ("A", petsc_matrix(), b"\0")],
    ids=["blanks", "entries", "binary"],
)
def test_a_file_that_expands_beyond_the_limit_is_refused_at_once(name, data, filler, tmp_path):
    bomb = gzip.compress(data) + 100 * gzip.compress(filler * 2**22)
    tracemalloc.start()
    with pytest.raises(ValueError, match="expands more than 50-fold"):
        read(tmp_path, {name + ".gz": bomb, "b.mtx": B})
    assert tracemalloc.get_traced_memory()[1] < 2**27
    tracemalloc.stop()
