"""A saved model, put back on the mesh of its problem."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from fx_l2rom.distributed.parallel import collective
from fx_l2rom.fem_io.live_space import LiveSpace, all_dofs
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.reduced.field import StoredSpace
from fx_l2rom.reduced.model import ReducedModel


def load_onto(
    problem: ControlProblem,
    path: str | os.PathLike[str],
    read: Callable[[str | os.PathLike[str]], ReducedModel],
) -> ReducedModel:
    """Read the model on every rank, and keep of its fields this rank's rows. Collective."""
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"problem must be a ControlProblem, not {type(problem).__name__}")
    with collective(problem.mesh.comm):
        model = read(path)
    refusal = f"cannot load {os.fspath(path)} onto this problem"
    if not model.fields:
        raise ValueError(f"{refusal}: it has no fields. {model._advice(True)}")
    states, controls = (
        LiveSpace(all_dofs(space), is_loaded=True)
        for space in (problem.state_space, problem.control_space)
    )
    fields = {}
    for name, field in model.fields.items():
        space = controls if name == "control" else states
        try:
            table = space.scatter(cast(StoredSpace, field.space), field.table())
        except ValueError as error:
            raise ValueError(f"{refusal}: for the {name}, {error}") from error
        fields[name] = field.with_table(table, space)
    return replace(model, fields=fields)
