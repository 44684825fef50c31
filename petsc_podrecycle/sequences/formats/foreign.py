"""Other tools' formats, which get advice in place of a reader."""

from __future__ import annotations

import re
from pathlib import Path

BANNER = "'%%MatrixMarket matrix coordinate real general' and a line 'rows columns entries'"
NUMBER = r"[-+]?[\d.]+(?:[ed][-+]?\d+)?"
SAVE = "save it with scipy.io.mmwrite"


def _has_rows_of(text: str, integers: int) -> bool:
    """Indices and a value, with an entry on the diagonal among them."""
    lines = [
        line for line in text.lower().splitlines()[:40][:-1] if line.strip() and line.lstrip()[0] not in "#%"
    ]
    row = r"\s*" + r"(-?\d+)(?:\.0*(?:e\+0+)?)?[\s,]+" * integers + NUMBER + r"[\s,;]*"
    matches = [re.fullmatch(row, line) for line in lines[1:]]
    half = integers // 2
    return (
        len(matches) > 2
        and all(matches)
        and any(m and m.groups()[:half] == m.groups()[half:] for m in matches)
    )


def refuse(path: Path, start: bytes, text: str) -> None:
    """Raise ValueError if the file is in a format that we know, but do not read."""
    name, lines = path.name.lower(), text.splitlines()
    if start.startswith((b"\x89HDF", b"MATLAB 7.3")):
        advice = "an HDF5 file; in MATLAB save it with -v7, or read it with h5py and " + SAVE
    elif "%matrixmarket" in text.lower():
        return
    elif len(lines) > 3 and re.match(r"[rcpi][suhzr][ae]\s+\d+\s+\d+\s+\d+", lines[2], re.IGNORECASE):
        advice = (
            "a Harwell-Boeing file; the SuiteSparse collection has its matrices as Matrix Market too, "
            "and R converts one by Matrix::writeMM(Matrix::readHB(FILE), 'A.mtx')"
        )
    elif re.search(r"\.\d{5}$", name) and lines and re.fullmatch(r"(\s*\d+){2,4}\s*", lines[0]):
        advice = (
            "a hypre IJ file; join the ranks' files without their first lines, "
            f"add 1 to the indices, and put {BANNER} on top"
        )
    elif _has_rows_of(text, 4):
        advice = f"an Abaqus matrix by nodes; export it with FORMAT=COORDINATE and put {BANNER} on top"
    elif _has_rows_of(text, 2):
        source = (
            "a CalculiX matrix"
            if name.endswith((".sti", ".mas"))
            else "an Abaqus matrix"
            if "_stif" in name
            else "a matrix"
        )
        advice = (
            f"{source} as bare triplets; with indices from 1, put {BANNER} on top to make it Matrix Market"
        )
    else:
        return
    raise ValueError(f"compare does not read {advice}")
