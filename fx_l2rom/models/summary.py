"""The numbers that sum up one solution."""

from __future__ import annotations

from typing import Any

import numpy as np

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.models.model import Model, discretisation


def summarise(model: Model, point: Array) -> dict[str, Any]:
    """Return y (the output of that name, or else the first), all outputs, the cost and norms."""
    operators, points, solution = discretisation(model).operators, point[None], model.solve(point)
    total, outputs = operators.comm.allreduce, operators.outputs
    state = solution.state.x.array[: len(operators.states.free)]
    control = solution.control.x.array[: len(operators.controls.free)][operators.controls.free]
    local = (
        outputs.on_state(points)[0] @ state[operators.states.free]
        + outputs.on_control(points)[0] @ control
    )
    values = dict(
        zip(outputs.names, (total(local) + outputs.offset(points)[0]).tolist(), strict=True)
    )
    return {
        "y": values.get("y", values[outputs.names[0]]),
        "outputs": values,
        "cost": solution.cost,
        "state_norm": float(np.sqrt(total(state @ apply(operators.whole_mass, state)))),
        "control_norm": float(np.sqrt(total(control @ apply(operators.control_mass, control)))),
        "dofs": model.dofs,
    }
