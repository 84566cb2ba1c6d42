"""Parameters as UFL constants."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import Theta


class ParameterConstant(fem.Constant):
    """A DOLFINx constant that stands for a parameter, or for any θ. It is set to the medians."""

    def __init__(self, mesh: Mesh, parameters: Parameters, theta: Theta) -> None:
        super().__init__(mesh, np.float64(theta(parameters.centre[None])[0]))
        self.parameters = parameters
        self.theta = theta

    def __str__(self) -> str:
        return str(self.theta)


# A constant lives as long as its mesh, even if only a DirichletBC still uses it.
_BY_MESH: WeakKeyDictionary[Mesh, list[ParameterConstant]] = WeakKeyDictionary()


def parameter_constants(parameters: Parameters, mesh: Mesh) -> tuple[ParameterConstant, ...]:
    """Return one constant for each parameter, set to its median."""
    constants = tuple(ParameterConstant(mesh, parameters, theta) for theta in parameters.thetas)
    _BY_MESH.setdefault(mesh, []).extend(constants)
    return constants


def parameter_behind(value: Any) -> ParameterConstant | None:
    """Find the parameter whose C++ constant is `value`, which is all that a DirichletBC keeps."""
    constants = (constant for group in _BY_MESH.values() for constant in group)
    return next((constant for constant in constants if constant._cpp_object is value), None)
