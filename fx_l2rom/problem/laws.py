"""The laws of powers and logarithms, the only way that a nonlinear factor separates.

(θ e)ᵖ = θᵖ eᵖ,      ln(θ e) = ln θ + ln e,      exp(θ + e) = exp θ · exp e.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import ufl
from ufl import classes as node

from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.problem.expressions import FUNCTIONS
from fx_l2rom.problem.obstacles import Doubt, InseparableError
from fx_l2rom.problem.ranges import Ranges

Pairs = list[tuple[Theta, Any]]

# exp(±100) leaves the other factor 260 of the 308 decades of a double.
_HARMLESS_EXPONENT = 100


@dataclass(frozen=True)
class Laws:
    """Applies the laws to operands that `split` and `theta` read, and adds to `doubts`."""

    split: Callable[[Any], dict[Theta, Any]]
    theta: Callable[[Any], Theta | None]
    ranges: Ranges
    doubts: list[Doubt]

    def apply(self, expression: Any) -> Pairs:
        """Return the terms of a reciprocal, power, root, modulus, logarithm or exponential."""
        first, last = expression.ufl_operands[0], expression.ufl_operands[-1]
        if isinstance(expression, node.Exp):
            return self._exponential(expression)
        if isinstance(expression, node.Division):
            theta, term = self._single(last, expression)
            return [(1 / theta, 1 / term)]
        if isinstance(expression, node.Power) and isinstance(last, node.ScalarValue):
            theta, term = self._single(first, expression)
            return [(theta ** float(last), term**last)]
        if isinstance(expression, node.Sqrt | node.Abs | node.Ln):
            theta, term = self._single(first, expression)
            theta = Theta.apply(FUNCTIONS[type(expression)], theta)
            term = expression._ufl_expr_reconstruct_(term)
            if isinstance(expression, node.Ln):
                return [(theta, ufl.as_ufl(1.0)), (ONE, term)]
            return [(theta, term)]
        raise InseparableError(expression)

    def _single(self, operand: Any, whole: Any) -> tuple[Theta, Any]:
        terms = self.split(operand)
        if len(set(terms.values())) != 1:
            raise InseparableError(whole)
        theta, term = reduce(operator.add, terms), next(iter(terms.values()))
        # Roots and logarithms need both factors positive, not just their product.
        values = theta(self.ranges.points)
        if values.min() < 0 < values.max() and not isinstance(whole, node.Division | node.Abs):
            remedy = (
                f"{theta} changes its sign within the parameters' ranges. Narrow them, or take "
                "abs() of it."
            )
            self.doubts.append(Doubt(whole, self.ranges.extremes(theta), remedy))
        is_negative = theta(self.ranges.parameters.centre[None])[0] < 0
        return (-theta, -term) if is_negative else (theta, term)

    def _exponential(self, expression: Any) -> Pairs:
        terms = dict(self.split(expression.ufl_operands[0]))
        spatial, exponent = terms.pop(ONE, 0.0), Theta.constant(0.0)
        for theta, term in terms.items():
            if (number := self.theta(term)) is None:
                raise InseparableError(expression)
            exponent += theta * number
        # Neither factor may overflow where their product does not.
        if self.ranges.largest(exponent) > _HARMLESS_EXPONENT / 4:
            shift = self.ranges.middle(exponent)
            spatial, exponent = spatial + shift, exponent - shift
        if self.ranges.largest(exponent) > _HARMLESS_EXPONENT:
            remedy = "Its exponent varies too much for double precision. Narrow the ranges."
            self.doubts.append(Doubt(expression, self.ranges.extremes(exponent), remedy))
        return [(Theta.apply("exp", exponent), ufl.as_ufl(ufl.exp(spatial)))]
