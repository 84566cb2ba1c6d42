"""The affine split of UFL: e(x, μ) = Σ θ_q(μ) e_q(x).

The split walks the expression once compound operators and derivatives are expanded. Linear
operators act on each term, products distribute, and a function of the parameters alone becomes a θ.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import ufl
from ufl import classes as node
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.corealg.traversal import unique_pre_traversal

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.problem.constants import ParameterConstant
from fx_l2rom.problem.expressions import (
    FUNCTIONS,
    is_scalar,
    is_uniform,
    principal,
    scalar_function,
    value_of,
    varies,
)

Terms = dict[Theta, Any]
"""The factor e_q, free of parameters, of each θ_q."""

_TRANSPARENT = (node.Conj, node.Real, node.Variable)
_LINEAR = (node.Indexed, node.IndexSum, node.ComponentTensor, node.Restricted)


class InseparableError(ValueError):
    """A factor mixes the parameters with x."""

    def __init__(self, factor: Any) -> None:
        self.factor = str(factor)
        super().__init__(self.factor)

    def __str__(self) -> str:
        return (
            f"the factor {self.factor} mixes parameters with position and does not separate. "
            "Rewrite it as a sum of products, or pass interpolation_tolerance= to ControlProblem "
            "to approximate a scalar coefficient by empirical interpolation."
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
    """

    def __init__(
        self, parameters: Parameters, approximate: Callable[[Any, bool], Terms] | None = None
    ) -> None:
        self._parameters = parameters
        self._approximate = approximate
        self._done: dict[Any, Terms] = {}
        self._diffusive: set[Any] = set()

    def form(self, form: ufl.Form) -> dict[Theta, ufl.Form]:
        """Split a form."""
        return merge(
            (theta, ufl.Form([integral.reconstruct(integrand=term)]))
            for integral in form.integrals()
            for theta, term in self.expression(integral.integrand()).items()
        )

    def expression(self, expression: Any) -> Terms:
        """Split an expression of any shape."""
        expression = ufl.as_ufl(expression)
        if varies(expression):
            expression, arguments = expand_derivatives(expression), extract_arguments(expression)
            if len(arguments) == 2:
                self._diffusive.update(
                    unique_pre_traversal(principal(expression, arguments, arguments))
                )
        return self.split(expression)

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
        if isinstance(expression, node.Product):
            return multiply(self.split(operands[0]), self.split(operands[1]), node.Product)
        if isinstance(expression, node.ListTensor):
            return self._entrywise(node.ListTensor, operands)
        if isinstance(expression, node.Conditional):
            return self._conditional(*operands)
        if isinstance(expression, node.Division) and operands[0] != 1:
            reciprocal = self.split(node.Division(ufl.as_ufl(1), operands[1]))
            return multiply(self.split(operands[0]), reciprocal, node.Product)
        return self._or_interpolated(Splitter._nonlinear, expression)

    def _or_interpolated(self, exact: Callable[[Splitter, Any], Terms], expression: Any) -> Terms:
        if self._approximate is None:
            return exact(self, expression)
        try:
            return exact(Splitter(self._parameters), expression)
        except InseparableError:
            return self._interpolated(expression)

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
        """Use the laws of powers and logarithms, the only way that such a factor separates."""
        first, last = expression.ufl_operands[0], expression.ufl_operands[-1]
        if isinstance(expression, node.Exp):
            return self._exponential(expression)
        if isinstance(expression, node.Division):
            theta, term = self._single(last, expression)
            return merge([(1 / theta, 1 / term)])
        if isinstance(expression, node.Power) and isinstance(last, node.ScalarValue):
            if (power := float(last)) > 0 and power.is_integer():
                factors = [self.split(first)] * int(power)
                return reduce(lambda a, b: multiply(a, b, node.Product), factors)
            theta, term = self._single(first, expression)
            return merge([(theta**power, term**last)])
        if isinstance(expression, node.Sqrt | node.Abs | node.Ln):
            theta, term = self._single(first, expression)
            theta = Theta.apply(FUNCTIONS[type(expression)], theta)
            term = expression._ufl_expr_reconstruct_(term)
            if isinstance(expression, node.Ln):
                return merge([(theta, ufl.as_ufl(1.0)), (ONE, term)])
            return merge([(theta, term)])
        raise InseparableError(expression)

    def _single(self, operand: Any, whole: Any) -> tuple[Theta, Any]:
        terms = self.split(operand)
        if len(set(terms.values())) != 1:
            raise InseparableError(whole)
        theta, term = reduce(operator.add, terms), next(iter(terms.values()))
        # Roots and logarithms need both factors positive, not just their product.
        is_negative = theta(self._parameters.centre[None])[0] < 0
        return (-theta, -term) if is_negative else (theta, term)

    def _exponential(self, expression: Any) -> Terms:
        terms = dict(self.split(expression.ufl_operands[0]))
        spatial, exponent = terms.pop(ONE, 0.0), Theta.constant(0.0)
        for theta, term in terms.items():
            if (number := self.theta(term)) is None:
                raise InseparableError(expression)
            exponent += theta * number
        return merge([(Theta.apply("exp", exponent), ufl.as_ufl(ufl.exp(spatial)))])

    def _interpolated(self, expression: Any) -> Terms:
        if self._approximate is None or extract_arguments(expression):
            raise InseparableError(expression)
        return self._approximate(expression, expression in self._diffusive)
