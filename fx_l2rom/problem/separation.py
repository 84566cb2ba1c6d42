"""The affine split of UFL: e(x, μ) = Σ θ_q(μ) e_q(x).

The split walks the expression once compound operators and derivatives are expanded. Linear
operators act on each term, products distribute, and a function of the parameters alone becomes a θ.
A step that may lose digits, or holds for some signs only, leaves a `Doubt` for `checked.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes as node
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.corealg.traversal import unique_pre_traversal

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.problem.constants import ParameterConstant, varies
from fx_l2rom.problem.expressions import (
    is_scalar,
    is_uniform,
    principal,
    scalar_function,
    value_of,
    vanishes,
)
from fx_l2rom.problem.laws import Laws
from fx_l2rom.problem.obstacles import Doubt, InseparableError
from fx_l2rom.problem.piecewise import lifted
from fx_l2rom.problem.ranges import Ranges

Terms = dict[Theta, Any]
"""The factor e_q, free of parameters, of each θ_q."""

_TRANSPARENT = (node.Conj, node.Real, node.Variable)
_LINEAR = (node.Indexed, node.IndexSum, node.ComponentTensor, node.Restricted)
# A product whose terms exceed its value by less than this keeps 11 of its 16 digits.
_HARMLESS_GROWTH = 1e5
# A finished sum is multiplied no further, so it may use up half of the digits.
_HARMLESS_FINAL_GROWTH = 1e8
_CANCELS = (
    "Multiplied out, its terms cancel. Measure positions and parameters from a reference value, "
    "so that each bracket is a sum of small terms."
)


def merge(pairs: Iterable[tuple[Theta, Any]]) -> Terms:
    """Add up the terms of equal θ, with numeric factors moved out of θ."""
    terms: Terms = {}
    for theta, term in pairs:
        number, theta = theta.factor()
        if number == 0 or isinstance(term, node.Zero):
            continue
        term = term if number == 1 else number * term
        terms[theta] = terms[theta] + term if theta in terms else term
    return terms


def multiply(left: Terms, right: Terms, product: Callable[[Any, Any], Any]) -> Terms:
    """Distribute a bilinear `product` over two sums."""
    return merge((s * t, product(a, b)) for s, a in left.items() for t, b in right.items())


class Splitter:
    """Splits expressions and forms.

    `approximate` takes over the factors that do not separate, and is told whether each is a
    diffusion coefficient, whose small values matter as much as its large ones.
    `interpolated` holds what became of those factors.
    """

    def __init__(
        self, parameters: Parameters, approximate: Callable[[Any, bool], Terms] | None = None
    ) -> None:
        self._parameters = parameters
        self._approximate = approximate
        self._done: dict[Any, Terms] = {}
        self._diffusive: set[Any] = set()
        self._ranges = Ranges(parameters)
        self._lifts = True
        self.doubts: list[Doubt] = []
        self.interpolated: dict[Any, Terms] = {}

    def form(self, form: ufl.Form) -> dict[Theta, ufl.Form]:
        """Split a form."""
        return merge(
            (theta, ufl.Form([integral.reconstruct(integrand=term)]))
            for integral in form.integrals()
            for theta, term in self.expression(integral.integrand()).items()
        )

    def expression(self, expression: Any, facets: NDArray[np.int32] | None = None) -> Terms:
        """Split an expression of any shape. If it is used only on `facets`, they may be given."""
        expression = ufl.as_ufl(expression)
        if varies(expression):
            expression, arguments = expand_derivatives(expression), extract_arguments(expression)
            if len(arguments) == 2:
                self._diffusive.update(
                    unique_pre_traversal(principal(expression, arguments, arguments))
                )
        terms = self.split(expression)
        # Summands may cancel too, as in x (x − w) − w (x − w).
        is_suspect = len(terms) > 2 and any(map(self._ranges.narrow_factors, terms))
        if is_suspect and self._may_cancel(expression, [terms], _HARMLESS_FINAL_GROWTH):
            self.doubts.append(Doubt(expression, self._ranges.points[:0], _CANCELS))
        return terms

    def theta(self, expression: Any) -> Theta | None:
        """Return a scalar expression as a θ, or None if it depends on position."""
        if not is_uniform(expression):
            return None
        if isinstance(expression, ParameterConstant):
            if expression.parameters != self._parameters:
                raise ValueError(f"the constant {expression} belongs to another Parameters object")
            return expression.theta
        if build := scalar_function(expression):
            return build(*map(self.theta, expression.ufl_operands))
        if not varies(expression):
            return Theta.constant(value_of(expression))
        terms = self._distribute(expression).items()
        return sum((theta * value_of(term) for theta, term in terms), Theta.constant(0.0))

    def split(self, expression: Any) -> Terms:
        """Split an expression whose compound operators are expanded already."""
        if expression not in self._done:
            self._done[expression] = self._split(expression)
        return self._done[expression]

    def _split(self, expression: Any) -> Terms:
        if not varies(expression):
            return merge([(ONE, expression)])
        if is_scalar(expression) and (theta := self.theta(expression)) is not None:
            return merge([(theta, ufl.as_ufl(1.0))])
        return self._distribute(expression)

    def _distribute(self, expression: Any) -> Terms:
        operands = expression.ufl_operands
        if isinstance(expression, _TRANSPARENT):
            return self.split(operands[0])
        if isinstance(expression, _LINEAR):
            rebuild, terms = expression._ufl_expr_reconstruct_, self.split(operands[0])
            return merge((theta, rebuild(term, *operands[1:])) for theta, term in terms.items())
        if isinstance(expression, node.Sum):
            if (
                self._approximate
                and expression in self._diffusive
                and is_scalar(expression)
                and not extract_arguments(expression)
            ):
                # The whole coefficient sets the scale of the error, not a summand that may vanish.
                return self._or_interpolated(Splitter.split, expression)
            return merge(pair for operand in operands for pair in self.split(operand).items())
        if isinstance(expression, node.ListTensor):
            return self._entrywise(node.ListTensor, operands)
        if (cases := self._by_cases(expression)) is not None:
            return {t: e for t, e in self.split(cases).items() if not vanishes(e)}
        if isinstance(expression, node.Product):
            return self._product(expression, *map(self.split, operands))
        if isinstance(expression, node.Conditional):
            return self._conditional(*operands)
        if isinstance(expression, node.Division) and operands[0] != 1:
            reciprocal = node.Division(ufl.as_ufl(1), operands[1])
            terms = multiply(self.split(operands[0]), self.split(reciprocal), node.Product)
            if reciprocal in self.interpolated:
                self.interpolated[expression] = terms
            return terms
        return self._or_interpolated(Splitter._nonlinear, expression)

    def _by_cases(self, expression: Any) -> Any:
        """Lift the conditionals out of a factor that separates only piece by piece, or give None.

        A product is lifted whole, since its factors' pieces would multiply to terms that vanish.
        """
        operands = expression.ufl_operands
        if isinstance(expression, node.Product) and not all(map(varies, operands)):
            return None
        if isinstance(expression, node.Conditional) and not varies(operands[0]):
            return None
        return lifted(expression, self._plain._obstacle) if self._lifts else None

    @cached_property
    def _plain(self) -> Splitter:
        plain = Splitter(self._parameters)
        plain._lifts, plain._ranges = False, self._ranges
        return plain

    def _obstacle(self, expression: Any) -> Any:
        try:
            self.split(expression)
        except InseparableError as error:
            return error.factor
        return None

    def _product(self, whole: Any, left: Terms, right: Terms) -> Terms:
        if len(left) > 1 and len(right) > 1:
            left, right = (merge(self._ranges.centred(terms)) for terms in (left, right))
            if self._may_cancel(whole, [left, right], _HARMLESS_GROWTH):
                self.doubts.append(Doubt(whole, self._ranges.points[:0], _CANCELS))
        return multiply(left, right, node.Product)

    def _may_cancel(self, whole: Any, factors: list[Terms], limit: float) -> bool:
        # Interpolants are cardinal functions, which do not cancel however alike their θ are.
        is_exact = self.interpolated.keys().isdisjoint(unique_pre_traversal(whole))
        return is_exact and math.prod(map(self._ranges.growth, factors)) > limit

    def _or_interpolated(self, exact: Callable[[Splitter, Any], Terms], expression: Any) -> Terms:
        if self._approximate is None:
            return exact(self, expression)
        trial = Splitter(self._parameters)
        trial._ranges = self._ranges
        try:
            terms = exact(trial, expression)
        except InseparableError:
            return self._interpolated(expression)
        self.doubts += trial.doubts
        return terms

    def _entrywise(self, rebuild: Callable[..., Any], operands: tuple[Any, ...]) -> Terms:
        parts = [self.split(operand) for operand in operands]
        zeros = [
            node.Zero(o.ufl_shape, o.ufl_free_indices, o.ufl_index_dimensions) for o in operands
        ]
        thetas = dict.fromkeys(theta for part in parts for theta in part)
        return merge(
            (theta, rebuild(*(part.get(theta, z) for part, z in zip(parts, zeros, strict=True))))
            for theta in thetas
        )

    def _conditional(self, condition: Any, then: Any, otherwise: Any) -> Terms:
        if not varies(condition):
            return self._entrywise(lambda a, b: ufl.conditional(condition, a, b), (then, otherwise))
        if (test := self.theta(condition)) is None:
            return self._interpolated(ufl.conditional(condition, then, otherwise))
        zero = Theta.constant(0.0)
        taken = [(Theta.apply("where", test, t, zero), e) for t, e in self.split(then).items()]
        left = [(Theta.apply("where", test, zero, t), e) for t, e in self.split(otherwise).items()]
        return merge(taken + left)

    def _nonlinear(self, expression: Any) -> Terms:
        if isinstance(expression, node.Power):
            base, power = expression.ufl_operands
            if isinstance(power, node.ScalarValue) and float(power) > 0 and float(power) % 1 == 0:
                return reduce(partial(self._product, expression), [self.split(base)] * int(power))
        return merge(Laws(self.split, self.theta, self._ranges, self.doubts).apply(expression))

    def _interpolated(self, expression: Any) -> Terms:
        if self._approximate is None or extract_arguments(expression):
            raise InseparableError(expression)
        self.interpolated[expression] = self._approximate(expression, expression in self._diffusive)
        return self.interpolated[expression]
