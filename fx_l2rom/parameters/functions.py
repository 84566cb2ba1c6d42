"""The functions that a θ may call: each on arrays, on plain floats, and its partial derivatives."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Function:
    """`partials(f, *arguments)` builds the partial derivatives; `f(name, ...)` makes a call."""

    arity: int
    on_arrays: Callable[..., Any]
    on_floats: Callable[..., float]
    partials: Callable[..., tuple[Any, ...]] | None = None


def _erf(values: Any) -> Any:
    from scipy.special import erf

    return erf(values)


def _condition(arity: int, test: Callable[..., Any]) -> Function:
    return Function(
        arity, lambda *x: 1.0 * test(*x), lambda *x: float(test(*x)), lambda f, *x: (0,) * arity
    )


def _extremum(select: Callable[..., Any], first_wins: str) -> Function:
    # Python's min and max would swallow a NaN.
    return Function(
        2,
        select,
        lambda x, y: float(select(x, y)),
        lambda f, x, y: (f(first_wins, x, y), 1 - f(first_wins, x, y)),
    )


FUNCTIONS = {
    "exp": Function(1, np.exp, math.exp, lambda f, x: (f("exp", x),)),
    "log": Function(1, np.log, math.log, lambda f, x: (1 / x,)),
    "sqrt": Function(1, np.sqrt, math.sqrt, lambda f, x: (0.5 / f("sqrt", x),)),
    "sin": Function(1, np.sin, math.sin, lambda f, x: (f("cos", x),)),
    "cos": Function(1, np.cos, math.cos, lambda f, x: (-f("sin", x),)),
    "tan": Function(1, np.tan, math.tan, lambda f, x: (f("cos", x) ** -2,)),
    "sinh": Function(1, np.sinh, math.sinh, lambda f, x: (f("cosh", x),)),
    "cosh": Function(1, np.cosh, math.cosh, lambda f, x: (f("sinh", x),)),
    "tanh": Function(1, np.tanh, math.tanh, lambda f, x: (f("cosh", x) ** -2,)),
    "asin": Function(1, np.arcsin, math.asin, lambda f, x: ((1 - x**2) ** -0.5,)),
    "acos": Function(1, np.arccos, math.acos, lambda f, x: (-((1 - x**2) ** -0.5),)),
    "atan": Function(1, np.arctan, math.atan, lambda f, x: (1 / (1 + x**2),)),
    "atan2": Function(
        2, np.arctan2, math.atan2, lambda f, y, x: (x / (x**2 + y**2), -y / (x**2 + y**2))
    ),
    "erf": Function(1, _erf, math.erf, lambda f, x: (2 / math.sqrt(math.pi) * f("exp", -(x**2)),)),
    "abs": Function(1, np.abs, abs, lambda f, x: (f("gt", x, 0) - f("lt", x, 0),)),
    "power": Function(2, np.power, math.pow),
    "min": _extremum(np.minimum, "le"),
    "max": _extremum(np.maximum, "ge"),
    "lt": _condition(2, operator.lt),
    "le": _condition(2, operator.le),
    "gt": _condition(2, operator.gt),
    "ge": _condition(2, operator.ge),
    "eq": _condition(2, operator.eq),
    "ne": _condition(2, operator.ne),
    "and": _condition(2, np.logical_and),
    "or": _condition(2, np.logical_or),
    "not": _condition(1, np.logical_not),
    "where": Function(3, np.where, lambda condition, x, y: x if condition else y),
}
