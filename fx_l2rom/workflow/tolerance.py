"""What a tolerance means: the relative errors of control, state and cost, over the whole domain."""

from __future__ import annotations

import itertools

from mpi4py import MPI
import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.parameters.covering import covering_points
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.reduced.assessment import assess
from fx_l2rom.reduced.model import ReducedModel

QUANTITIES = ("control", "state", "cost")

_VANISHING = 1e-6  # a norm under this share of its largest is measured against that share
_CROSSING = 1e-3  # the same for a cost that changes its sign
_POINTS_PER_PARAMETER, _MOST_POINTS = 128, 768
_ALL_CORNERS = 8  # parameters, up to which no corner is left out


def checked_points(parameters: Parameters, seed: int) -> Array:
    """Return points in the domain, on its faces and at its corners, where errors are largest."""
    count = min(_POINTS_PER_PARAMETER * len(parameters), _MOST_POINTS)
    points = covering_points(parameters, inner=count, corners=count // 4, seed=seed)
    if len(parameters) < 2:
        return points
    (low, high), levels = parameters.bounds.T, np.random.default_rng(seed).random(points.shape)
    faces = np.where(levels < 0.25, low, np.where(levels > 0.75, high, points))[-count // 4 :]
    corners = itertools.product(*parameters.bounds) if len(parameters) <= _ALL_CORNERS else ()
    return np.unique(np.vstack([points, faces, *corners]), axis=0)


def relative(errors: Array, control: Array, state: Array, cost: Array) -> Array:
    """Divide `errors` (3, n) by the norms of control and state, and by the cost."""
    floor = _CROSSING if cost.min() < 0 < cost.max() else _VANISHING**2
    sizes = np.abs([control, state, cost])
    sizes = np.maximum(sizes, [[_VANISHING], [_VANISHING], [floor]] * sizes.max(axis=1)[:, None])
    return np.divide(errors, sizes, out=np.where(errors > 0, np.inf, 0.0), where=sizes > 0)


def relative_bounds(model: ReducedModel, points: Array, comm: MPI.Comm) -> Array:
    """Return the relative bounds or estimates, shape (3, n). The ranks share the work."""
    own = np.array_split(points, comm.size)[comm.rank]
    with collective(comm):
        values = np.vstack(assess(model, own))
    values = np.hstack(comm.allgather(values))
    return relative(values[:3], *values[3:])
