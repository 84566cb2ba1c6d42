"""The numbers that sum up one solution."""

from __future__ import annotations

from typing import Any

import numpy as np

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.models.model import Model, discretisation


def summarise(model: Model, point: Array) -> dict[str, Any]:
    """Return y (the output of that name, or else the first), all outputs, the cost and norms."""
    full = discretisation(model)
    unknowns, operators = full.snapshot(point, keep=False), full.operators.at(point)
    outputs = operators.system.outputs_at(point, unknowns).tolist()
    values = dict(zip(model.names, outputs, strict=True))
    control, state = unknowns.control, operators.fields(point, unknowns).state
    total = operators.comm.allreduce
    shares = {}
    if operators.limits is not None:
        active = operators.limits.at(point).active(control)
        counts = total(np.array([(active < 0).sum(), (active > 0).sum(), len(active)]))
        shares = {"active": {"low": counts[0] / counts[2], "high": counts[1] / counts[2]}}
    return {
        "y": values.get("y", outputs[0]),
        "outputs": values,
        "cost": operators.cost_at(point, unknowns),
        "state_norm": float(np.sqrt(total(state @ apply(operators.whole_mass, state)))),
        "control_norm": float(np.sqrt(total(control @ apply(operators.control_mass, control)))),
        "dofs": model.dofs,
        **shares,
    }
