"""A reduced model's true errors, against fine solves at points that it has not seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.projection.fields import distances
from fx_l2rom.reduced.assessment import relative
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.workflow.tolerance import QUANTITIES

_POINTS_AT_ONCE = 16
_SHARPER = 30  # than the tolerance, for solves by multigrid, whose every digit costs as much again


@dataclass(frozen=True, eq=False)
class Validation:
    """The fine `outputs` (n, outputs) at `points`, and the relative `errors` (3, n) there.

    Those are of the control and the state in L², and of the cost.
    """

    points: Array
    outputs: Array
    errors: Array


def validate(
    model: ReducedModel,
    fine: Discretisation,
    points: Array,
    tolerance: float,
    tick: Callable[[], None],
) -> Validation:
    """Solve on the fine mesh and compare. Collective."""
    operators, sweep = fine.operators, fine.sweep()
    is_iterative = fine.solver.method == "multigrid"
    accuracy = max(tolerance / _SHARPER, ACCURACY) if is_iterative else ACCURACY
    outputs = np.empty((len(points), len(model.names)))
    errors, sizes = np.empty((2, 3, len(points)))
    order = np.lexsort([np.arange(len(points)), *points.T[::-1]])
    for chunk in np.array_split(order, -(-len(points) // _POINTS_AT_ONCE)):
        for k, unknowns in zip(
            chunk, fine.approximations(sweep, points[chunk], accuracy), strict=True
        ):
            point, own = points[k], operators.at(points[k])
            found = [
                model.fields[n].values(point[None], model.fields["control"])[0]
                for n in QUANTITIES[:2]
            ]
            errors[:2, k], sizes[:2, k] = distances(own, found, own.fields(point, unknowns))
            sizes[2, k] = own.cost_at(point, unknowns)
            errors[2, k] = abs(model.cost(point[None])[0] - sizes[2, k])
            outputs[k] = own.system.outputs_at(point, unknowns)
            tick()
    return Validation(points, outputs, relative(errors, *sizes))
