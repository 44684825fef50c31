"""A Mat that is changed in every way PETSc offers, beside a SciPy matrix that knows what it then holds."""

import ctypes

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from problems import WORLD

from petsc_podrecycle.backend import capi, csr

Structure = PETSc.Mat.Structure
CONVERTED = ("dense", "sell", "nest")  # a change makes a new Mat
KINDS = [*CONVERTED, "aijperm", *(ranks + kind for ranks in ("", "mpi") for kind in ("aij", "baij", "sbaij"))]
if WORLD.size > 1 and PETSc.Sys.getVersion() < (3, 26):
    KINDS.remove("sell")  # in 3.18 a conversion to MPISELL leaves garbage in the ownership ranges


def tidy(entries):
    return sp.csr_matrix(entries).sorted_indices()


def membrane(side, block=1, time=0.0):
    """Five-point diffusion with coefficients that move with time, and `block` coupled fields."""
    line, identity = sp.diags([1.0, -1.0], [0, -1], (side + 1, side)), sp.eye(side)
    gradient = sp.vstack([sp.kron(line, identity, "csr"), sp.kron(identity, line, "csr")])
    weights = 1 + np.sin(time + 6 * np.random.default_rng(0).random(gradient.shape[0])) / 2
    return tidy(sp.kron(gradient.T @ sp.diags(weights) @ gradient, np.eye(block) + 0.2, "csr"))


def springs(size, seed, count=30):
    """Between random unknowns of the first half and of the second."""
    left, right = np.random.default_rng(seed).integers(size // 2, size=(2, count))
    places = np.tile(np.arange(count), 2), np.concatenate([left, size // 2 + right])
    stretch = sp.csr_matrix((np.repeat([1.0, -1.0], count), places), (count, size))
    return tidy(stretch.T @ stretch)


class Changing:
    """The changes keep the matrix positive definite. `is_lopsided` leaves all rows to rank 0."""

    def __init__(self, entries, block=1, kind="aij", is_lopsided=False):
        self.block, self.kind, self.size = block, kind, entries.shape[0]
        nodes = self.size // block
        shares = [nodes * (WORLD.rank + end) // WORLD.size for end in (0, 1)]
        self.local = self.size * (WORLD.rank == 0) if is_lopsided else block * (shares[1] - shares[0])
        self.mat, self.entries = self._new(entries), tidy(entries)

    def _new(self, entries):
        mat = PETSc.Mat().create()
        mat.setSizes(((self.local, self.size),) * 2, self.block)
        mat.setType("aij" if self.kind in CONVERTED else self.kind)
        mat.setPreallocationNNZ((20, 20))
        mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if "sbaij" in self.kind:
            mat.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        self._insert(mat, entries)
        if self.kind == "nest":
            mat = PETSc.Mat().createNest([[mat]])
            mat.assemble()
        return mat.convert(self.kind, PETSc.Mat()) if self.kind in ("dense", "sell") else mat

    def _rows(self, mat, entries):
        rows = tidy(entries)[slice(*mat.getOwnershipRange())].astype(PETSc.ScalarType)
        return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data

    def _insert(self, mat, entries):
        mat.setValuesCSR(*self._rows(mat, entries))
        mat.assemble()

    def vector(self, values):
        vector = self.mat.createVecLeft()
        vector.setArray(values[slice(*vector.getOwnershipRange())].astype(PETSc.ScalarType))
        return vector

    def _like(self, entries):
        other = self.mat.duplicate()
        self._insert(other, entries)
        return other

    def _stiffened(self, seed):
        scales = sp.diags(1 + np.random.default_rng(seed).random(self.size) / 5)
        return tidy(scales @ self.entries @ scales)

    def refill(self, entries):
        """Within the pattern."""
        if self.kind in CONVERTED:
            self.mat = self._new(entries)
        else:
            self.mat.zeroEntries()
            self._insert(self.mat, entries)
        self.entries = tidy(entries)

    # The values.

    def set_values(self, seed):
        self.refill(self._stiffened(seed))

    def scale(self, seed):
        self.mat.scale(2.0 ** (seed % 7 - 3))
        self.entries = 2.0 ** (seed % 7 - 3) * self.entries

    def shift(self, seed):
        self.mat.shift(seed % 3 + 0.1)
        self.entries = tidy(self.entries + (seed % 3 + 0.1) * sp.eye(self.size))

    def diagonal_scale(self, seed):
        scales = 1 + np.random.default_rng(seed).random(self.size) / 5
        self.mat.diagonalScale(*[self.vector(scales)] * 2)
        self.entries = tidy(sp.diags(scales) @ self.entries @ sp.diags(scales))

    def axpy(self, seed):
        """On MPIAIJ the state stays."""
        added = self._stiffened(seed)
        self.mat.axpy(0.5, self._like(added), Structure.SAME_NONZERO_PATTERN)
        self.entries = tidy(self.entries + 0.5 * added)

    def copy_into(self, seed):
        self.entries = self._stiffened(seed)
        self._like(self.entries).copy(self.mat, Structure.SAME_NONZERO_PATTERN)

    def write_to_array(self, seed):
        """As a program does whose array the Mat borrows. The state of AIJ stays."""
        with csr.local_rows(self.mat) as rows:
            for part in (rows.own, rows.others):
                part.values[:] *= 1.5
        self.entries = 1.5 * self.entries

    def store_values(self):
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, False)
        capi.call("MatStoreValues", ctypes.c_void_p(self.mat.handle))
        self._stored = self.entries

    def retrieve_values(self):
        """The state stays."""
        capi.call("MatRetrieveValues", ctypes.c_void_p(self.mat.handle))
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
        self.entries = self._stored

    def zero_rows_and_columns(self, seed):
        is_fixed = np.random.default_rng(seed).random(self.size) < 0.03
        rows = np.flatnonzero(is_fixed).astype(PETSc.IntType)
        self.mat.zeroRowsColumns(rows[(rows >= self.mat.owner_range[0]) & (rows < self.mat.owner_range[1])])
        free = sp.diags(1.0 * ~is_fixed)
        self.entries = tidy(free @ self.entries @ free + sp.diags(1.0 * is_fixed))

    # The pattern.

    def insert_entries(self, seed):
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.refill(self.entries + springs(self.size, seed))

    def axpy_with_another_pattern(self, seed):
        self.mat.axpy(1.0, self._new(springs(self.size, seed)), Structure.DIFFERENT_NONZERO_PATTERN)
        self.entries = tidy(self.entries + springs(self.size, seed))

    def preallocate_again(self, seed):
        """The nonzero state can repeat."""
        self.entries = tidy(self.entries + springs(self.size, seed))
        starts, columns, values = self._rows(self.mat, self.entries)
        capi.preallocate_coo(self.mat, np.repeat(np.arange(*self.mat.owner_range), np.diff(starts)), columns)
        capi.set_values_coo(self.mat, values)

    def eliminate_zeros(self, seed):
        """The nonzero state stays. PETSc has the call from 3.19."""
        self.zero_rows_and_columns(seed)
        if PETSc.Sys.getVersion() >= (3, 20):
            capi.call("MatEliminateZeros", ctypes.c_void_p(self.mat.handle), 1)

    def replace(self, seed):
        self.entries = self._stiffened(seed)
        self.mat = self._new(self.entries)


OF_VALUES = (
    "set_values scale shift diagonal_scale axpy copy_into write_to_array zero_rows_and_columns".split()
)
OF_PATTERN = "insert_entries axpy_with_another_pattern preallocate_again eliminate_zeros replace".split()
