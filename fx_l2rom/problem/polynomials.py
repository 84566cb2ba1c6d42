"""UFL expressions as polynomials in the state and the control."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import ufl
from ufl import classes as node
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

_LINEAR = (
    node.Sum, node.Indexed, node.IndexSum, node.ComponentTensor, node.ListTensor, node.Restricted,
    node.Conj, node.Real, node.Variable, node.Grad,
)  # fmt: skip


class NotPolynomialError(ValueError):
    """An `operation` other than sums and products acts on a variable."""

    def __init__(self, operation: Any) -> None:
        super().__init__(str(operation))


class MixedSpaceError(ValueError):
    """The part of a problem with this `name` is written on separate spaces."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} is written on a ufl.MixedFunctionSpace, which is not supported; use one "
            "space of a basix.ufl.mixed_element"
        )


def degree(expression: Any, variables: Collection[Any]) -> int:
    """Return the degree of an expression in `variables` and their derivatives."""
    degrees: dict[Any, int] = {}
    expression = expand_derivatives(expression)
    for part in unique_post_traversal(expression):
        operands = part.ufl_operands
        inner = [degrees[operand] for operand in operands]
        if not any(inner):
            degrees[part] = int(not operands and part in set(variables))
        elif isinstance(part, _LINEAR) or (isinstance(part, node.Conditional) and not inner[0]):
            degrees[part] = max(inner)
        elif isinstance(part, node.Product) or (isinstance(part, node.Division) and not inner[1]):
            degrees[part] = sum(inner)
        elif isinstance(part, node.Power) and _is_whole(operands[1]):
            degrees[part] = inner[0] * int(operands[1])
        else:
            raise NotPolynomialError(part)
    return degrees[expression]


def _is_whole(exponent: Any) -> bool:
    return isinstance(exponent, node.ScalarValue) and exponent.value() in range(1000)


def at_zero(expression: Any, variables: Collection[Any]) -> Any:
    """Set `variables` and their derivatives to zero."""
    expression, zeros = expand_derivatives(expression), {}
    for part in unique_post_traversal(expression):
        if part in set(variables) or (
            isinstance(part, node.Grad) and part.ufl_operands[0] in zeros
        ):
            zeros[part] = ufl.zero(part.ufl_shape)
    return ufl.as_ufl(ufl.replace(expression, zeros))


def derivative(expression: Any, variable: Any, direction: ufl.Argument) -> Any:
    """Return the Gateaux derivative of an expression."""
    return expand_derivatives(ufl.derivative(expression, variable, direction))


def arguments_in(name: str, expression: Any) -> set[ufl.Argument]:
    """Return the trial and test functions of an expression or form, however they are numbered."""
    arguments = ufl.algorithms.extract_type(expression, ufl.Argument)
    if any(argument.part() is not None for argument in arguments):
        raise MixedSpaceError(name)
    return set(arguments)
