"""The κ-harmonic partition of unity, and the weight that it gives the local eigenproblems.

χ_i equals its hat on the grid's lines and solves −div(κ ∇χ_i) = 0 between them, so it is flat
across a stiff inclusion. For elasticity, the operator is the sum over the components.
"""

from __future__ import annotations

import itertools

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.multiscale.cells import Cells, Region
from fx_l2rom.multiscale.grid import hats
from fx_l2rom.multiscale.local import extend

_CELLS_AT_ONCE = 4096
_LIGHTEST = 1e-14  # of the largest weight; where every χ is flat, rounding is all that is left


def partition_of_unity(cells: Cells) -> Array:
    """Return the χ_i at the rank's nodes, summed by colour; shape (nodes, 2^dimension)."""
    chi = hats(cells.positions)
    on_line = (cells.positions == np.rint(cells.positions)).any(axis=1)
    # The lines decouple the boxes, so one solve serves a run of whole boxes.
    ends = np.unique(cells.starts)
    cuts = ends[np.unique(ends // _CELLS_AT_ONCE, return_index=True)[1]]
    for first, last in itertools.pairwise(np.union1d(cuts, ends[-1])):
        region = cells.region(np.arange(first, last))
        matrix = region.assemble(_scalar(cells, slice(first, last))[:, 0])
        is_given = on_line[region.nodes] | (cells.rows[region.nodes] < 0).all(axis=1)
        chi[region.nodes] = extend(matrix, chi[region.nodes], is_given)
    return chi


def cell_weights(cells: Cells, chi: Array) -> Array:
    """Return ∫ κ Σ|∇χ_j|² over each cell, shape (cells, references)."""
    weights = np.empty(cells.matrices.shape[:2])
    for first in range(0, len(weights), _CELLS_AT_ONCE):
        run = slice(first, first + _CELLS_AT_ONCE)
        values = chi[cells.connectivity[run]]
        # Differences first: a stiff cell would otherwise drown its own energy in rounding.
        values = values - values[:, :1]
        weights[run] = np.einsum(
            "crij,cij->cr", _scalar(cells, run), values @ values.swapaxes(1, 2)
        )
    return weights


def lumped(region: Region, weights: Array, components: int) -> Array:
    """Share the `weights` of a region's cells equally among their entries."""
    count = region.connectivity.shape[1]
    sums = np.bincount(region.connectivity.ravel(), np.repeat(weights / count, count))
    return np.repeat(np.maximum(sums, _LIGHTEST * sums.max()) / components, components)


def _scalar(cells: Cells, run: slice) -> Array:
    matrices, size = cells.matrices[run], cells.components
    return np.sum([matrices[..., c::size, c::size] for c in range(size)], axis=0)
