"""Questions about a UFL expression whose compound operators and derivatives are expanded."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes as node
from ufl.algorithms import expand_indices
from ufl.corealg.traversal import traverse_unique_terminals

from fx_l2rom.parameters.theta import Theta

FUNCTIONS = {
    node.Exp: "exp", node.Ln: "log", node.Sqrt: "sqrt", node.Abs: "abs", node.Erf: "erf",
    node.Sin: "sin", node.Cos: "cos", node.Tan: "tan",
    node.Sinh: "sinh", node.Cosh: "cosh", node.Tanh: "tanh",
    node.Asin: "asin", node.Acos: "acos", node.Atan: "atan", node.Atan2: "atan2",
    node.MinValue: "min", node.MaxValue: "max", node.Conditional: "where",
    node.LT: "lt", node.LE: "le", node.GT: "gt", node.GE: "ge", node.EQ: "eq", node.NE: "ne",
    node.AndCondition: "and", node.OrCondition: "or", node.NotCondition: "not",
}  # fmt: skip
_OPERATORS: dict[type, Callable[..., Theta]] = {
    node.Sum: operator.add,
    node.Product: operator.mul,
    node.Division: operator.truediv,
    node.Power: operator.pow,
}
_UNIFORM = (node.ConstantValue, node.MultiIndex, node.Label, fem.Constant)


def scalar_function(expression: Any) -> Callable[..., Theta] | None:
    """Return what builds the θ of a scalar operator from those of its operands, or None."""
    if not is_scalar(expression):
        return None
    kind = type(expression)
    if kind in FUNCTIONS:
        return lambda *arguments: Theta.apply(FUNCTIONS[kind], *arguments)
    return _OPERATORS.get(kind)


def is_scalar(expression: Any) -> bool:
    """Tell whether an expression is one number or truth value, with no free index."""
    return not (expression.ufl_shape or expression.ufl_free_indices)


def is_uniform(expression: Any) -> bool:
    """Tell whether an expression is the same at every position."""
    return all(isinstance(t, _UNIFORM) for t in traverse_unique_terminals(expression))


def vanishes(expression: Any) -> bool:
    """Tell whether a scalar is zero once its sums over indices are written out."""
    return is_scalar(expression) and isinstance(expand_indices(expression), node.Zero)


def value_of(expression: Any) -> float:
    """Evaluate a uniform scalar."""
    constants = (t for t in traverse_unique_terminals(expression) if isinstance(t, fem.Constant))
    values = {c: ufl.as_tensor(c.value.tolist()) if c.ufl_shape else float(c) for c in constants}
    return float(ufl.replace(expression, values)(()))


def principal(expression: Any, arguments: Sequence[Any], replacements: Sequence[Any]) -> Any:
    """Keep the terms with a derivative on each of `arguments`, and replace those."""
    mapping = {}
    for argument, replacement in zip(arguments, replacements, strict=True):
        mapping[ufl.grad(argument)] = ufl.grad(replacement)
        mapping[argument] = ufl.zero(argument.ufl_shape)
    return ufl.replace(expression, mapping)
