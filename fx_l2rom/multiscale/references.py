"""The parameter values at which local modes are computed.

Modes of κ(μ₁) serve for κ(μ₂) as long as the ratio of the two varies little over the neighbourhood.
The first reference is the centre. Others are added, each only to the neighbourhoods that need it,
until that variation is small all over the parameter domain.
"""

from __future__ import annotations

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.multiscale.grid import Grid
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.parameters.covering import covering_points
from fx_l2rom.parameters.space import Parameters

# Just above ten, which round parameter ranges would hit exactly.
_VARIATION = 10.01
_MAX_REFERENCES = 8


class Ratios:
    """Compares the coefficient at two parameters. The diagonal of K stands for it, in any form."""

    def __init__(self, operators: Operators, grid: Grid) -> None:
        space = operators.states.space
        nodes = np.flatnonzero(operators.states.free) // space.dofmap.index_map_bs
        boxes = grid.number(grid.box(grid.position(space.tabulate_dof_coordinates()[nodes])))
        order = np.argsort(boxes)
        self._operators, self._around = operators, grid.around()
        self._boxes, self._starts = np.unique(boxes[order], return_index=True)
        self._order, self._known = order, dict[bytes, Array]()

    def __call__(self, points: Array, reference: Array) -> tuple[Array, Array]:
        """Return the width and the middle of the range of log(κ(point) / κ(reference)).

        Both have a row for each point and a column for each neighbourhood.
        """
        around, base = self._around, self._strength(reference)
        peaks = np.full((2, len(points), around.shape[1]), -np.inf)
        for k, point in enumerate(points):
            ratio = self._strength(point) - base
            peaks[:, k, self._boxes] = np.maximum.reduceat([ratio, -ratio], self._starts, axis=1)
        self._operators.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        peaks = np.maximum.reduceat(peaks[:, :, around.indices], around.indptr[:-1], axis=2)
        up, down = np.where(np.isfinite(peaks), peaks, 0.0)
        # Rounding keeps ties as ties on any number of ranks.
        return (up + down).round(8), (up - down) / 2

    def _strength(self, point: Array) -> Array:
        if (key := point.tobytes()) in self._known:
            return self._known[key]
        values = self._operators.at(point).system.stiffness.diagonal(point)[self._order]
        strength = np.log(np.maximum(np.abs(values), np.finfo(float).tiny))
        if not self._operators.is_affine:
            self._known[key] = strength  # Each would take an assembly.
        return strength


def choose_references(parameters: Parameters, ratios: Ratios) -> tuple[Array, NDArray[np.bool_]]:
    """Return the references (k, d), and which of them each grid node uses, shape (nodes, k)."""
    candidates = covering_points(parameters, inner=16, corners=32, seed=0)

    def excess_from(reference: Array) -> Array:
        return np.maximum(ratios(candidates, reference)[0] - np.log(_VARIATION), 0.0)

    excess = excess_from(parameters.centre)
    references, used = [parameters.centre], [np.ones(excess.shape[1], dtype=bool)]
    while len(references) < _MAX_REFERENCES and excess.any():
        worst = excess.sum(axis=1).round(5).argmax()
        references.append(candidates[worst])
        used.append(excess[worst] > 0)
        excess = np.where(used[-1], np.minimum(excess, excess_from(references[-1])), excess)
    return np.array(references), np.column_stack(used)


def nearest(ratios: Ratios, references: Array, points: Array) -> tuple[Index, Array]:
    """For each point and neighbourhood, give a reference and ρ with κ(point) ≈ ρ κ(reference)."""
    widths, middles = np.stack([ratios(points, reference) for reference in references], axis=1)
    best = widths.argmin(axis=0)
    return best, np.exp(np.take_along_axis(middles, best[None], axis=0)[0])
