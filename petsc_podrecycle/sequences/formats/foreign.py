"""Other tools' formats, which get advice in place of a reader."""

from __future__ import annotations

import re

BANNER = "put '%%MatrixMarket matrix coordinate real general' and a line 'rows columns entries' on top"
INDEX, VALUE = r" *-?\d+(\.0*(e\+0+)?)?[ \t,]+", r"[-+]?[\d.]+([ed][-+]?\d+)?[ \t,;]*\n"
# Each pattern is matched against the file's name, a new line, and its beginning.
ADVICE = {
    r".*\n(.hdf|matlab 7\.3)": "an HDF5 file; in MATLAB save it with -v7, "
    "or read it with h5py and save it with scipy.io.mmwrite",
    r"(.*\n){3}[rcpi][suhzr][ae]( +\d+){3}": "a Harwell-Boeing file; the SuiteSparse collection has its "
    "matrices as Matrix Market too, and R converts one by Matrix::writeMM(Matrix::readHB(FILE), 'A.mtx')",
    r".*\.\d{5}\n( *\d+\b){2,4} *\n": "a hypre IJ file; join the ranks' files without their first lines, "
    f"add 1 to the indices, and {BANNER}",
    rf".*\n(({INDEX}){{4}}{VALUE}){{4}}": "an Abaqus matrix by nodes; "
    f"export it with FORMAT=COORDINATE and {BANNER}",
    # A table of loads may begin with two indices too, but its name does not begin as these do.
    rf"(?!b|f|rhs|load).*\n(({INDEX}){{2}}{VALUE}){{4}}": "bare triplets, as from Abaqus or CalculiX; "
    f"with indices from 1, {BANNER}",
}


def refuse(name: str, beginning: str) -> None:
    """Raise ValueError if the file is in a format that we know, but do not read."""
    for pattern, advice in ADVICE.items():
        if re.match(pattern, f"{name}\n{beginning}".lower()):
            raise ValueError(f"compare does not read {advice}")
