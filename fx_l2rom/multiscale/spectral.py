"""The offline functions χ_i φ of one neighbourhood ω_i.

The φ are the lowest modes of ∫ κ ∇φ·∇v = λ ∫ κ Σ|∇χ_j|² φ v within a snapshot space. They keep the
Dirichlet condition wherever χ_i does not vanish.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.multiscale.cells import OVERSAMPLING, Cells, Region
from fx_l2rom.multiscale.eigen import Eigensolver
from fx_l2rom.multiscale.grid import colour
from fx_l2rom.multiscale.local import canonical, extend, factor, finite, orthonormal
from fx_l2rom.multiscale.partition import cell_weights, lumped

SnapshotSpace = Literal["fine", "harmonic", "oversampled", "force"]

_NOVELTY = 0.2  # the share of its energy norm that a further reference's mode must add
_NEW = 1e-6  # of a unit function; a smaller remainder has too few digits to be the same every time


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The basis functions of one grid node, on the unknowns where its χ is not zero."""

    node: int
    rows: Index
    functions: Array  # orthonormal columns
    spectrum: Array

    def extended(self, columns: Array) -> Neighbourhood:
        """Add what is new in `columns`, in a basis that depends on their span alone."""
        lengths = np.linalg.norm(finite(columns), axis=0)
        if not lengths.any():
            return self
        new, known = columns[:, lengths > 0] / lengths[lengths > 0], self.functions
        new = orthonormal(new - known @ (known.T @ new), _NEW)
        # The first projection leaves rounding of relative size ε / _NEW along the known functions.
        new = canonical(new - known @ (known.T @ new))
        return Neighbourhood(self.node, self.rows, np.hstack([self.functions, new]), self.spectrum)


@dataclass(frozen=True, eq=False)
class Patch:
    """A region around a grid node, described by its entries."""

    region: Region
    chi: Array
    rows: Index
    keys: Index
    is_inner: NDArray[np.bool_]

    @classmethod
    def of(cls, cells: Cells, chi: Array, node: int, margin: float) -> Patch:
        region, size = cells.region(cells.around(node, margin)), cells.components
        index = np.array(np.unravel_index(node, cells.grid.node_shape))
        is_near = (np.abs(cells.positions[region.nodes] - index) < 1).all(axis=1)
        own = np.where(is_near, chi[region.nodes, colour(index)], 0.0)
        keys = (cells.keys[region.nodes, None] * size + np.arange(size)).ravel()
        rows = cells.rows[region.nodes].ravel()
        return cls(region, np.repeat(own, size), rows, keys, np.repeat(region.is_inner, size))

    @cached_property
    def support(self) -> NDArray[np.bool_]:
        return (self.chi != 0) & (self.rows >= 0)

    def stiffness(self, cells: Cells, reference: int) -> sparse.csr_array:
        return self.region.assemble(cells.matrices[self.region.cells, reference])

    def pasted(self, columns: Array) -> Array:
        """Multiply by χ, and keep the support."""
        return (self.chi[:, None] * columns)[self.support]


def local_modes(
    cells: Cells, chi: Array, modes: int, snapshots: SnapshotSpace, is_used: NDArray[np.bool_]
) -> list[Neighbourhood]:
    """Build this rank's neighbourhoods. `is_used` (grid nodes, references) says at which μ."""
    weights = cell_weights(cells, chi)
    with Eigensolver() as solver:
        return [
            _neighbourhood(cells, chi, weights, solver, node, modes, snapshots, is_used[node])
            for node in cells.owned
        ]


def _neighbourhood(
    cells: Cells,
    chi: Array,
    weights: Array,
    solver: Eigensolver,
    node: int,
    modes: int,
    snapshots: SnapshotSpace,
    is_used: NDArray[np.bool_],
) -> Neighbourhood:
    """Build a node's functions from its modes at each reference used, the first of which is 0."""
    patch = Patch.of(cells, chi, node, OVERSAMPLING if snapshots == "oversampled" else 0.0)
    support = patch.support
    is_fixed = (patch.rows < 0) & (patch.chi != 0)
    if snapshots == "oversampled" and is_fixed.any():
        is_fixed = patch.rows < 0
    result = Neighbourhood(node, patch.rows[support], np.empty((support.sum(), 0)), np.empty(0))
    if not support.any():
        return result
    for reference in np.flatnonzero(is_used).tolist():
        stiffness = patch.stiffness(cells, reference)
        weight = lumped(patch.region, weights[patch.region.cells, reference], cells.components)
        values, vectors = _modes(
            cells, patch, solver, stiffness, weight, is_fixed, modes, snapshots
        )
        functions = patch.pasted(vectors)
        if reference == 0:
            # The Dirichlet data come with their own harmonic extension, which no mode could mimic.
            lifts = cells.lifts[patch.region.nodes].reshape(len(weight), -1) * is_fixed[:, None]
            # So does each value that a Dirichlet control sets.
            steered = np.flatnonzero(cells.is_steered[patch.region.nodes].ravel() & is_fixed)
            lifts = np.hstack([lifts, np.arange(len(weight))[:, None] == steered])
            if lifts.any():
                functions = np.hstack([functions, patch.pasted(extend(stiffness, lifts, is_fixed))])
            result = Neighbourhood(node, result.rows, result.functions, values)
        else:
            functions = _novel(functions, result.functions, stiffness[support][:, support])
        result = result.extended(functions)
    return result


def _modes(
    cells: Cells,
    patch: Patch,
    solver: Eigensolver,
    stiffness: sparse.csr_array,
    weight: Array,
    is_fixed: NDArray[np.bool_],
    count: int,
    snapshots: SnapshotSpace,
) -> tuple[Array, Array]:
    kept = ~is_fixed
    matrix, weight = (stiffness if kept.all() else stiffness[kept][:, kept]), weight[kept]
    within = None
    if snapshots == "force":
        within = _forced(cells, patch, matrix, weight, kept, count)
    elif snapshots != "fine":
        within = _harmonic(matrix, weight, ~patch.is_inner[kept] | (patch.rows[kept] < 0))
    values, vectors = solver.lowest_modes(matrix, weight, count, patch.keys[kept], within)
    embedded = np.zeros((len(kept), len(values)))
    embedded[kept] = vectors
    return values, embedded


def _harmonic(matrix: sparse.csr_array, weight: Array, is_outer: NDArray[np.bool_]) -> Array | None:
    """Extend each outer dof's unit value. One bubble stands in for the control, a source."""
    if not is_outer.any():
        return None
    outer = np.flatnonzero(is_outer)
    snapshots = np.zeros((len(weight), len(outer) + 1))
    snapshots[outer, np.arange(len(outer))] = 1.0
    rows = matrix[~is_outer]
    loads = -(rows @ snapshots)
    loads[:, -1] = weight[~is_outer]
    snapshots[~is_outer] = factor(rows[:, ~is_outer])(loads)
    return snapshots


def _forced(
    cells: Cells,
    patch: Patch,
    matrix: sparse.csr_array,
    weight: Array,
    kept: NDArray[np.bool_],
    count: int,
) -> Array:
    """Respond to polynomial forces, about three a mode, under the shifted Neumann operator."""
    positions, size = cells.positions[patch.region.nodes], cells.components
    unit = 2 * (positions - positions.min(axis=0)) / np.maximum(np.ptp(positions, axis=0), 1e-9) - 1
    side = int(np.ceil((3 * min(count, len(weight)) / size) ** (1 / unit.shape[1])))
    angles = np.arccos(np.clip(unit, -1, 1))
    degrees = np.array(list(itertools.product(range(side), repeat=unit.shape[1])))
    forces = np.kron(np.cos(angles[:, None] * degrees).prod(axis=2), np.eye(size))[kept]
    return factor(matrix + sparse.diags_array(0.1 * weight))(weight[:, None] * forces)


def _novel(candidates: Array, known: Array, energy: sparse.csr_array) -> Array:
    """Return the combinations of `candidates` that `known` approximates badly in this energy."""

    def normalised(columns: Array, floor: float) -> Array:
        values, vectors = np.linalg.eigh(finite(columns.T @ (energy @ columns)))
        large = values > floor * (values.max(initial=0.0) if floor < 1e-6 else 1.0)
        return columns @ (vectors[:, large] / np.sqrt(values[large]))

    known, candidates = normalised(known, 1e-14), normalised(candidates, 1e-14)
    return normalised(candidates - known @ (known.T @ (energy @ candidates)), _NOVELTY**2)
