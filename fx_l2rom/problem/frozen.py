"""A problem with its own copies of the user's Functions and Constants.

A model goes back to the forms long after it was built: to assemble at another μ, to interpolate a
factor, or to prove a constant. By then the user may have filled the same Function with other rock.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fx_l2rom.problem.boundary import Dirichlet, Prescribed, value_of
from fx_l2rom.problem.constants import ParameterConstant
from fx_l2rom.problem.statement import ControlProblem


def frozen(problem: ControlProblem) -> ControlProblem:
    """Return the problem as it is now. Collective."""
    parts = {field.name: getattr(problem, field.name) for field in fields(problem)}
    parts["bcs"] = [
        Prescribed.of(condition, problem.state_space)
        if isinstance(condition, fem.DirichletBC) and value_of(condition) is None
        else condition
        for condition in problem.bcs
    ]
    held: set[Any] = set()
    _mapped(parts, lambda each: held.update(extract_type(each, (fem.Function, fem.Constant))))
    # Copies in the same order give a form the same signature, and so spare its compilation.
    copies = {
        each: each.copy()
        if isinstance(each, fem.Function)
        else fem.Constant(each.ufl_domain(), each.value.copy())
        for each in sorted(held, key=lambda each: each.count())
        if not isinstance(each, ParameterConstant)
    }
    result = copy.copy(problem)  # It has been checked.
    vars(result).update(_mapped(parts, lambda each: ufl.replace(each, copies) if copies else each))
    return result


def _mapped(value: Any, function: Callable[[Any], Any]) -> Any:
    """Apply `function` to the forms and expressions within `value`."""
    if isinstance(value, ufl.Form | ufl.core.expr.Expr):
        return function(value)
    if isinstance(value, Dirichlet):
        return replace(value, value=function(value.value))
    if isinstance(value, Mapping):
        return {key: _mapped(item, function) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_mapped(item, function) for item in value)
    return value
