"""What a tolerance means: the relative errors of control, state and cost, over the whole domain."""

from __future__ import annotations

import itertools

from mpi4py import MPI
import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.parameters.covering import MANY_PARAMETERS, covering_points, rim
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.reduced.assessment import assess, relative
from fx_l2rom.reduced.model import ReducedModel

QUANTITIES = ("control", "state", "cost")
GOAL = 0.8  # of the tolerance, on the points that are checked; the rest is for those between them

_POINTS_PER_PARAMETER, _MOST_POINTS = 128, 768


def checked_points(parameters: Parameters, seed: int) -> Array:
    """Return points in the domain, on its faces and at its corners, where errors are largest."""
    count = min(_POINTS_PER_PARAMETER * len(parameters), _MOST_POINTS)
    points = covering_points(parameters, inner=count, corners=count // 4, seed=seed)
    if len(parameters) < 2:
        return points
    (low, high), levels = parameters.bounds.T, np.random.default_rng(seed).random(points.shape)
    faces = np.where(levels < 0.25, low, np.where(levels > 0.75, high, points))[-count // 4 :]
    corners = itertools.product(*parameters.bounds) if len(parameters) <= MANY_PARAMETERS else ()
    edges = rim(parameters, np.vstack([faces, *corners]), seed + 1)
    return np.unique(np.vstack([points, edges]), axis=0)


def relative_bounds(model: ReducedModel, points: Array, comm: MPI.Comm) -> Array:
    """Return the relative bounds or estimates, shape (3, n). The ranks share the work."""
    if model.projection is not None and model.projection.system.rule is not None:
        errors, sizes = assess(model, points)  # Here they share the control's entries.
        return relative(errors, *sizes)
    own = np.array_split(points, comm.size)[comm.rank]
    with collective(comm):
        values = np.vstack(assess(model, own))
    values = np.hstack(comm.allgather(values))
    return relative(values[:3], *values[3:])
