"""What one control for all μ is worth, judged on samples that it was not made for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.subspaces import is_real, owned_size
from fx_l2rom.fem_io.raster import rasters
from fx_l2rom.report.content import Contest, Picture
from fx_l2rom.robust.design import Design, common_box
from fx_l2rom.robust.risk import Risk
from fx_l2rom.workflow.findings import PIXELS, statement
from fx_l2rom.workflow.pictures import coefficient_at_centre, control_pictures, picture, plane

_FRESH, _FRESH_IF_LARGE, _LARGE = 256, 64, 20_000  # each takes a full solve; unknowns


@dataclass(frozen=True, eq=False)
class Comparison:
    """The `costs` at fresh `points`: under the "robust" and the "median" control, and "optimal"."""

    design: Design
    median: Array  # this rank's unknowns of the optimum for the medians, within the shared bounds
    points: Array
    costs: dict[str, Array]

    def statistics(self) -> dict[str, dict[str, float]]:
        """Return for each control the mean with its sampling error, and measures of the tail."""
        count = len(self.points)
        tail = Risk(np.full(count, 1 / count), self.design.cvar or 0.9)
        return {
            name: {
                "mean": float(costs.mean()),
                "mean_error": float(costs.std() / np.sqrt(max(count - 1, 1))),
                "median": float(np.median(costs)),
                "cvar": tail(costs),
                "cvar_level": tail.level,
                "worst": float(costs.max()),
            }
            for name, costs in self.costs.items()
        }

    @property
    def control_norm(self) -> float:
        operators, control = self.design._fine.operators, self.design._unknowns
        return float(
            np.sqrt(operators.comm.allreduce(control @ apply(operators.control_mass, control)))
        )


def compare(design: Design, count: int | None, tick: Callable[[], None]) -> Comparison:
    """Draw `count` new points, and take the cost of three controls there. Collective."""
    fine = design._fine
    operators, parameters = fine.operators, fine.operators.problem.parameters
    count = count or (_FRESH if operators.system.size <= _LARGE else _FRESH_IF_LARGE)
    points = parameters.sample(count if len(parameters) else 1, seed=2718)
    median = fine.snapshot(parameters.centre, keep=False).control
    if (box := common_box(operators, design.points[design.weights > 0])) is not None:
        median = np.clip(median, box.low, box.high)
    costs = {
        "robust": design.costs(points),
        "median": design._adaptation.costs(points, median),
        "optimal": fine.outputs_and_costs(points, tick)[:, -1],
    }
    return Comparison(design, median, points, costs)


def contest(comparison: Comparison, summary: dict[str, object]) -> Contest:
    """Return what the report shows, as plain data. Collective."""
    operators = comparison.design._fine.operators
    mesh, dofs = operators.problem.mesh, operators.controls
    grids = rasters(mesh, PIXELS[mesh.topology.dim])
    controls = {
        "robust": comparison.design.control,
        "median": dofs.wrap(dofs.embed(comparison.median)),
    }
    pictures: dict[str, dict[str, Picture]] = {}
    numbers: dict[str, Array] = {}
    for name, control in controls.items():
        if is_real(dofs.space):
            numbers[name] = np.concatenate(
                mesh.comm.allgather(control.x.array[: owned_size(dofs.space)])
            )
        else:
            pictures[name] = dict(control_pictures(grids, operators, control))
    coefficient = picture(grids, coefficient_at_centre(operators))
    planes, described = tuple(map(plane, grids)), statement(operators)
    parameters = operators.problem.parameters
    return Contest(
        summary, described, parameters, planes, coefficient, comparison.costs, pictures, numbers
    )
