"""The state and the adjoint under a control that is given, and the ways in which users give one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.inverse import SingularError
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.reduced_hessian import StateInverse
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.space import real_array


class Response:
    """Solves with K and with Kᵀ in a trial space, at one μ after another. Calls are collective."""

    def __init__(self, operators: Operators, space: TrialSpace, choices: Choices) -> None:
        self._operators, self._space = operators, space
        # Options for a solver of the whole system say nothing of one for K.
        own = (
            replace(choices, method="factor", options={}) if choices.method == "direct" else choices
        )
        self._inverse = StateInverse(space.system, own)

    def __call__(self, point: Array, control: Array) -> Triple:
        """Return the fine unknowns, for this rank's unknowns of the `control`."""
        fine, space = self._operators.at(point).system, self._space.at(point)
        _, target, load = fine.right_at(point)
        try:
            inverse = self._inverse.at(point, space.system)
            state = space.prolong(inverse(space.restrict(load + fine.coupling.at(point)(control))))
            pulled = target - fine.observation.at(point)(state) - fine.cross.at(point)(control)
            adjoint = inverse(space.restrict(pulled), transpose=not fine.structure.is_symmetric)
        except SingularError as error:
            raise SingularError(
                f"a control does not decide the state at μ = {point.tolist()}: {error}. The state "
                "equation may lack a boundary condition"
            ) from None
        return Triple(control, state, space.prolong(adjoint))


def control_entries(operators: Operators, given: Any) -> Array:
    """Return this rank's unknowns of a control that is a Function, an array or a number."""
    space, free = operators.controls.space, operators.controls.free
    if isinstance(given, fem.Function):
        own = given.function_space
        if own.mesh is not space.mesh or own.ufl_element() != space.ufl_element():
            raise ValueError(
                f"the control must be in the problem's control space, of {space.ufl_element()}; "
                "interpolate it into problem.control_space"
            )
        if own != space:
            given, other = fem.Function(space), given
            given.interpolate(other)
        given = given.x.array
    layout, size = space.dofmap.index_map, space.dofmap.index_map_bs
    with collective(operators.comm):
        values = real_array(given, "a control that is no Function").ravel()
        if np.ndim(given) == 0 or (layout.size_global == 1 and len(values) == size):
            values = np.resize(values, len(free))  # Every rank may give all of a few numbers.
        if len(values) not in (len(free), len(free) + layout.num_ghosts * size):
            raise ValueError(
                f"the control has {len(values)} entries, where this rank owns {len(free)}"
            )
        if not np.isfinite(values).all():
            raise ValueError("the control must be finite")
    return values[: len(free)][free]
