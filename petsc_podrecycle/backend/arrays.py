"""The array type and the Hermitian products that every layer uses."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPSILON = float(np.finfo(float).eps)


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def dot(left: Array, right: Array) -> Any:
    """uᴴ v over the local rows. It is a Python number, whose arithmetic is far quicker than NumPy's."""
    return complex(np.vdot(left, right)) if left.dtype.kind == "c" else float(left.dot(right))


def inner(block: Array, vector: Array) -> Array:
    """Bᴴ v over the local rows, without a conjugated copy of B."""
    return np.asarray(vector.conj() @ block).conj()


def padded(matrix: Array, rows: int, columns: int) -> Array:
    """The matrix in the top left corner of zeros."""
    result = np.zeros((rows, columns), matrix.dtype)
    result[: matrix.shape[0], : matrix.shape[1]] = matrix
    return result


def with_identity(matrix: Array, count: int) -> Array:
    """diag(matrix, I), with an identity of size `count`."""
    result = padded(matrix, matrix.shape[0] + count, matrix.shape[1] + count)
    result[matrix.shape[0] :, matrix.shape[1] :] = np.eye(count)
    return result


def any_of_node(marks: Array, size: int) -> Array:
    """From a mark for each row. NumPy's `any` is ten times slower along so short an axis."""
    return functools.reduce(np.logical_or, (marks[component::size] for component in range(size)))


def distinct(values: Array) -> Array:
    """As np.unique, which in newer NumPy hashes integers and is many times slower than a sort."""
    values = np.sort(values)
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]
