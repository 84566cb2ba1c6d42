"""Parameters as UFL constants, which refuse to become plain numbers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any
from weakref import WeakValueDictionary, ref

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import traverse_unique_terminals

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import Theta

# NumPy applies these to an object by calling its method of the same name.
_NUMPY_FUNCTIONS = (
    "sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "hypot", "fabs",
    "sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arctan2",
    "radians", "deg2rad", "degrees", "rad2deg",
)  # fmt: skip

# The C++ constants of parameters, by the address of their value, which all wrappers share.
_BY_ADDRESS: WeakValueDictionary[int, Any] = WeakValueDictionary()


class ParameterConstant(fem.Constant):
    """A DOLFINx constant that stands for a parameter, or for any θ. It is set to the medians."""

    _cpp_object: Any

    def __init__(self, mesh: Mesh, parameters: Parameters, theta: Theta) -> None:
        super().__init__(mesh, np.float64(theta(parameters.centre[None])[0]))
        self.parameters = parameters
        self.theta = theta
        # A DirichletBC keeps only the C++ constant alive, so that has to know what it stands for.
        kind: type = type(self._cpp_object)
        kept = _with_attributes(kind)(self.value)
        kept.wrapper, kept.meaning = ref(self), (self.ufl_domain(), parameters, theta)
        self._cpp_object = kept
        _BY_ADDRESS[self.value.ctypes.data] = kept

    def __str__(self) -> str:
        return str(self.theta)


@cache
def _with_attributes(kind: type) -> type:
    return type(kind.__name__, (kind,), {})


def parameter_constants(parameters: Parameters, mesh: Mesh) -> tuple[ParameterConstant, ...]:
    """Return one constant for each parameter, set to its median."""
    return tuple(ParameterConstant(mesh, parameters, theta) for theta in parameters.thetas)


def parameter_behind(value: Any) -> ParameterConstant | None:
    """Find the parameter behind a DirichletBC's `g`: a C++ constant, or any wrapper of one."""
    array = getattr(value, "value", None)
    if not isinstance(array, np.ndarray) or (kept := _BY_ADDRESS.get(array.ctypes.data)) is None:
        return None
    constant = kept.wrapper()
    return ParameterConstant(*kept.meaning) if constant is None else constant


def varies(expression: Any) -> bool:
    """Tell whether an expression holds a parameter."""
    return any(isinstance(t, ParameterConstant) for t in traverse_unique_terminals(expression))


def _refuse(expression: Any, *_: Any) -> Any:
    raise TypeError(
        f"{expression} depends on the parameters, so it has no single value for float(), math, "
        "NumPy, `if`, min or max. Use ufl.sqrt, ufl.exp, ufl.conditional, ufl.max_value and the "
        "like."
    )


def _guard(kind: type, name: str) -> None:
    """Make an attribute of a UFL class refuse parameters, and change nothing for the rest."""
    original: Callable[..., Any] | None = getattr(kind, name, None)

    def method(expression: Any, *arguments: Any) -> Any:
        if varies(expression):
            _refuse(expression)
        if original is None:
            raise TypeError(f"a UFL {type(expression).__name__} does not support {name}")
        return original(expression, *arguments)

    setattr(kind, name, method)


# Any expression of a parameter is one of UFL's own classes, whose __float__ swallows the errors of
# its operands. So the refusal has to sit on those classes.
for _kind in (ParameterConstant, ufl.classes.Operator):
    for _name in ("__float__", "__complex__", "__int__", "__round__", *_NUMPY_FUNCTIONS):
        _guard(_kind, _name)
_guard(ufl.classes.Condition, "__bool__")
