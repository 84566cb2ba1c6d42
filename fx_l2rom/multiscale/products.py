"""The triple product Rᵀ A R of a fine matrix A with the multiscale basis R.

The rows of R in one coarse box have the same few columns, so R is a stack of dense tiles R_t and

    Rᵀ A R = Σ_t R_tᵀ (A R)_t,

where (A R)_t, the same rows of A R, is dense in the columns of the tiles next to t. These dense
products take a fraction of the time of PETSc's sparse one, and on several ranks of its memory.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.distributed.algebra import Array, from_rows, local_rows
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.parallel import exchange

_TRIPLET = np.dtype([("row", PETSc.IntType), ("column", PETSc.IntType), ("value", np.float64)])
_ROWS_AT_ONCE = 8192  # enough to hide NumPy's overhead, and few enough to stay in the cache


@dataclass(frozen=True, eq=False)
class _Tiles:
    """Rows of R, with R[i, columns[tile[i], k]] = values[i, k]. Zeros pad the narrow tiles."""

    order: Index  # the rows, tile by tile
    starts: Index  # (tiles + 1,): where each tile begins in `order`
    tile: Index  # (rows,)
    columns: Index  # (tiles, width)
    values: Array  # (rows, width)

    @classmethod
    def of(cls, rows: sparse.csr_array) -> _Tiles:
        """Put rows together that begin at the same column, as those of one box do."""
        lengths = np.diff(rows.indptr)
        firsts = np.full(len(lengths), -1)
        firsts[lengths > 0] = rows.indices[rows.indptr[:-1][lengths > 0]]
        _, tile, counts = np.unique(firsts, return_inverse=True, return_counts=True)
        order, starts = np.argsort(tile, kind="stable"), np.append(0, np.cumsum(counts))
        # With wider indices than those of `rows`, SciPy would copy all of those.
        membership = (
            np.ones(len(tile), bool),
            *(a.astype(rows.indices.dtype) for a in (order, starts)),
        )
        members = sparse.csr_array(membership, shape=(len(counts), len(tile)))
        pattern = (np.ones(rows.nnz, bool), rows.indices, rows.indptr)
        unions = members @ sparse.csr_array(pattern, shape=rows.shape)
        width = np.diff(unions.indptr).max(initial=0)
        columns, values = np.zeros((len(counts), width), np.int64), np.zeros((len(tile), width))
        slots = np.empty(rows.shape[1], dtype=np.int64)
        for t, own in enumerate(np.split(order, starts[1:])[:-1]):
            union = unions.indices[unions.indptr[t] : unions.indptr[t + 1]]
            columns[t, : len(union)], slots[union] = union, np.arange(len(union))
            ends = np.cumsum(lengths[own])
            entries = np.repeat(rows.indptr[own + 1] - ends, lengths[own]) + np.arange(ends[-1])
            places = np.repeat(own * width, lengths[own]) + slots.take(rows.indices.take(entries))
            values.ravel()[places] = rows.data.take(entries)
        return cls(order, starts, tile, columns, values)

    def bands(self) -> Iterator[tuple[int, int]]:
        """Cut the tiles into ranges of about `_ROWS_AT_ONCE` rows."""
        cuts = np.unique(self.starts // _ROWS_AT_ONCE, return_index=True)[1]
        return itertools.pairwise(np.union1d(cuts, len(self.columns)))


def triple_product(basis: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    """Return Rᵀ A R, with its rows and columns distributed like the columns of R."""
    comm, size = basis.comm.tompi4py(), basis.getSize()[1]
    tiles = _tiles_of(basis)
    parts = [
        _product(tiles, first, last, rows, right, size)
        for rows, right in _blocks(matrix, basis, tiles)
        for first, last in tiles.bands()
    ]
    triplets = np.concatenate([np.empty(0, _TRIPLET), *parts])
    del parts
    i, j, values = (triplets[name] for name in ("row", "column", "value"))
    if comm.size > 1:
        owners = np.searchsorted(basis.getOwnershipRangesColumn(), i, side="right") - 1
        i, j, values = exchange(comm, owners, np.arange(len(i)), [i, j, values])
    first, last = basis.getOwnershipRangeColumn()
    return from_rows(comm, sparse.csr_array((values, (i - first, j)), (last - first, size)))


def forget_tiles(basis: PETSc.Mat) -> None:
    """Free the dense copy that the products of `basis` share; the next one makes it again."""
    basis.setAttr("tiles", None)


def _tiles_of(basis: PETSc.Mat) -> _Tiles:
    """The tiles stay with `basis` for its next product, and go when it is destroyed."""
    stored = basis.getAttr("tiles")
    if stored is None or stored[0] != basis.stateGet():
        stored = basis.stateGet(), _Tiles.of(local_rows(basis))
        basis.setAttr("tiles", stored)
    return stored[1]


def _blocks(
    matrix: PETSc.Mat, basis: PETSc.Mat, tiles: _Tiles
) -> Iterator[tuple[sparse.csr_array, _Tiles]]:
    """Split this rank's rows of A into its own columns and the others', each with its rows of R."""
    rows = local_rows(matrix)
    if matrix.comm.size == 1:
        yield rows, tiles
        return
    first, last = basis.getOwnershipRange()
    yield rows[:, first:last], tiles
    ghosts = np.unique(rows.indices[(rows.indices < first) | (rows.indices >= last)])
    wanted = PETSc.IS().createGeneral(ghosts.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    every = PETSc.IS().createStride(basis.getSize()[1], 0, 1, comm=PETSc.COMM_SELF)
    (fetched,) = basis.createSubMatrices(wanted, every)
    theirs = _Tiles.of(local_rows(fetched))
    for used in (wanted, every, fetched):
        used.destroy()
    yield rows[:, ghosts], theirs


def _product(
    left: _Tiles, first: int, last: int, matrix: sparse.csr_array, right: _Tiles, size: int
) -> NDArray[np.void]:
    """Return the entries of Σ left_tᵀ (matrix right)_t over the tiles first ≤ t < last."""
    own = left.order[left.starts[first] : left.starts[last]]
    own = own[matrix.indptr[own + 1] > matrix.indptr[own]]
    if len(own) == 0:
        return np.empty(0, _TRIPLET)
    band = matrix[own]

    # A run is a stretch of one row of `matrix` within one tile of `right`. It gives one dense row.
    near = right.tile.take(band.indices)
    is_start = np.concatenate([[True], near[1:] != near[:-1], [True]])
    is_start[band.indptr] = True
    starts = np.flatnonzero(is_start).astype(band.indices.dtype)
    runs = sparse.csr_array((band.data, band.indices, starts), (len(starts) - 1, band.shape[1]))
    products, first_runs = runs @ right.values, np.searchsorted(starts, band.indptr)
    rows = np.repeat(np.arange(len(own)), np.diff(first_runs))

    # (A R)_t has the columns of all tiles that its runs meet; `slots` are their places in it.
    tiles, count = left.tile[own], len(right.columns)
    pairs, pair = np.unique(tiles[rows] * count + near[starts[:-1]], return_inverse=True)
    unions, slots = np.unique(
        (pairs // count * size)[:, None] + right.columns[pairs % count], return_inverse=True
    )
    blocks = np.empty((len(unions), left.values.shape[1]))
    numbers = np.arange(first, last + 1)
    spans = itertools.pairwise(np.searchsorted(tiles, numbers))
    for (top, bottom), (low, high) in zip(
        spans, itertools.pairwise(np.searchsorted(unions, numbers * size)), strict=True
    ):
        part, shape = slice(first_runs[top], first_runs[bottom]), (bottom - top, high - low)
        places = slots.take(pair[part], axis=0)
        places += ((rows[part] - top) * shape[1] - low)[:, None]
        pushed = np.bincount(places.ravel(), products[part].ravel(), shape[0] * shape[1])
        blocks[low:high] = pushed.reshape(shape).T @ left.values.take(own[top:bottom], axis=0)

    # Row k of `blocks` belongs to column unions[k] % size of the result. SciPy sums equal ones.
    steps = np.arange(len(unions) + 1)
    entries = (blocks.ravel(), left.columns[unions // size].ravel(), steps * blocks.shape[1])
    summing = sparse.csc_array((np.ones(len(unions)), unions % size, steps), (size, len(unions)))
    summed = (summing.tocsr() @ sparse.csr_array(entries, (len(unions), size))).tocoo()
    triplets = np.empty(summed.nnz, _TRIPLET)
    triplets["row"], triplets["column"], triplets["value"] = summed.col, summed.row, summed.data
    return triplets
