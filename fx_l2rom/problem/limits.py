"""Bounds on the control and the weight of its L¹ term, as the user states them."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import has_type

from fx_l2rom.distributed.subspaces import is_lagrange, is_real, subspaces
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.expressions import is_uniform
from fx_l2rom.problem.measures import check_functions
from fx_l2rom.problem.objective import weight
from fx_l2rom.problem.polynomials import arguments_in

if TYPE_CHECKING:
    from fx_l2rom.problem.statement import ControlProblem

Bound: TypeAlias = fem.Function | list[Any]
"""A function in the control's space, or a float or UFL scalar for each of its components."""


def bounds(problem: ControlProblem) -> tuple[Bound, Bound]:
    """Return the lower and the upper bound; one that is not given is infinite."""
    given = (None, None) if problem.control_bounds is None else problem.control_bounds
    if not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
        raise TypeError("control_bounds must be a pair (low, high), of which either may be None")
    space = problem.control_space
    return _bound("lower", given[0], -np.inf, space), _bound("upper", given[1], np.inf, space)


def sparsity(problem: ControlProblem) -> Theta:
    """Return γ(μ), which must not be negative."""
    given = 0.0 if problem.sparsity is None else problem.sparsity
    return weight("sparsity", given, problem.parameters, may_vanish=True)


def is_limited(problem: ControlProblem) -> bool:
    """Tell whether there is a finite bound or an L¹ term, so that the optimum is not linear."""
    is_open = (
        isinstance(bound, list) and all(isinstance(c, float) and np.isinf(c) for c in bound)
        for bound in bounds(problem)
    )
    return not all(is_open) or sparsity(problem) != Theta.constant(0.0)


def checked_expressions(problem: ControlProblem) -> list[Any]:
    """Refuse limits that nodal values cannot impose, and return the UFL that they hold."""
    if not is_limited(problem):
        return []
    for field in subspaces(problem.control_space):
        element = field.space.ufl_element()
        if not (is_real(field.space) or (is_lagrange(field.space) and element.degree <= 1)):
            raise ValueError(
                f"bounds and sparsity need a control of degree 0 or 1, or of real numbers, since "
                f"the nodal values of {element} do not bound the function"
            )
    parts = [c for bound in bounds(problem) if isinstance(bound, list) for c in bound]
    return [p for p in (*parts, problem.sparsity) if isinstance(p, ufl.core.expr.Expr)]


def _bound(side: str, value: Any, absent: float, space: fem.FunctionSpace) -> Bound:
    name, size = f"the {side} bound", space.value_size
    if isinstance(value, fem.Function) and value.function_space == space:
        return value
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape:
        value = [value[index] for index in np.ndindex(value.ufl_shape)]
    elif isinstance(value, np.ndarray):
        value = value.ravel().tolist() if value.ndim else value.item()
    parts = list(value) if isinstance(value, list | tuple) else [value] * size
    if len(parts) != size:
        raise ValueError(f"{name} has {len(parts)} components, and the control {size}")
    return [_component(name, part, absent, space) for part in parts]


def _component(name: str, value: Any, absent: float, space: fem.FunctionSpace) -> Any:
    if value is None:
        return absent
    if isinstance(value, Real):
        if np.isnan(number := float(value)) or number == -absent:
            raise ValueError(f"{name} is {number}, which no control can meet")
        return number
    if not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape:
        raise TypeError(
            f"{name} must be None, a number, a Function or a UFL expression, or one scalar of "
            f"these for each component, not {type(value).__name__}"
        )
    if arguments_in(name, value) or has_type(value, ufl.classes.GeometricFacetQuantity):
        raise ValueError(f"{name} must hold no trial or test function, and no facet's quantity")
    if is_real(space) and not is_uniform(value):
        raise ValueError(f"{name} varies in space, but the control is a set of numbers")
    check_functions(name, value, space.mesh)
    return value
