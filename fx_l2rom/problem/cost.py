"""The cost J(u, f), and what the optimality system needs of it.

A quadratic functional equals its Taylor series at zero,

    J(u, f) = J(0, 0) + J_u u + J_f f + ½ J_uu(u, u) + J_uf(u, f) + ½ J_ff(f, f),

and UFL derives each part. It differentiates with respect to functions, not trial functions, so u
and f are two `Function`s here, whose values are never read.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from fx_l2rom.problem.polynomials import (
    NotPolynomialError,
    arguments_in,
    at_zero,
    degree,
    derivative,
)


@dataclass(frozen=True, eq=False)
class Cost:
    """A `functional` of the placeholders `state` and `control`."""

    functional: ufl.Form
    state: fem.Function
    control: fem.Function

    @classmethod
    def of(cls, form: Any, states: fem.FunctionSpace, controls: fem.FunctionSpace) -> Cost:
        """Take a user's functional of the two trial functions, if it is quadratic."""
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"cost must be a UFL functional, such as (u - 1)**2 * dx + f**2 * dx, "
                f"not {type(form).__name__}"
            )
        if states == controls:
            raise ValueError(
                "cost cannot tell the state from the control, which share one space. Give the "
                "control its own, with Q = V.clone()"
            )
        u, f = _placeholders(states, controls)
        trials = {ufl.TrialFunction(states): u, ufl.TrialFunction(controls): f}
        for argument in arguments_in("cost", form) - set(trials):
            kind = "a trial function of a third space" if argument.number() else "a test function"
            raise ValueError(f"cost holds {kind}; write it in the trial functions u and f alone")
        cost = cls(
            _mapped(lambda each: _as_products(ufl.replace(each, trials), (u, f)), form), u, f
        )
        try:
            highest = max((degree(i.integrand(), (u, f)) for i in cost.integrals), default=0)
        except NotPolynomialError as error:
            raise ValueError(f"cost is not quadratic in u and f, as it holds {error}") from None
        if highest > 2:
            raise ValueError(f"cost is not quadratic in u and f: a term has degree {highest}")
        if highest < 2:
            raise ValueError(
                "cost has no unique minimum, as no term is quadratic in u or f. Write it in the "
                "trial functions of the state and control forms, not in Functions"
            )
        return cost

    @classmethod
    def tracking(
        cls,
        states: fem.FunctionSpace,
        controls: fem.FunctionSpace,
        target: Any,
        beta: Any,
        observation: ufl.Measure,
        over_controls: Callable[[Any], ufl.Form],
    ) -> Cost:
        """Return ½‖u − target‖² + beta ‖f‖²."""
        u, f = _placeholders(states, controls)
        misfit = u - target if ufl.as_ufl(target).ufl_shape == u.ufl_shape else u
        square = ufl.inner(misfit, misfit) / 2
        square = ufl.avg(square) if observation.integral_type() == "interior_facet" else square
        observed = square * observation(domain=states.mesh)
        return cls(observed + over_controls(beta * ufl.inner(f, f)), u, f)

    @property
    def integrals(self) -> tuple[ufl.Integral, ...]:
        return self.functional.integrals()

    def at(self, state: Any, control: Any) -> ufl.Form:
        """Return J at two expressions, each of which may be None for zero."""
        given = {self.state: state, self.control: control}
        zeros = [variable for variable, value in given.items() if value is None]
        values = {variable: value for variable, value in given.items() if value is not None}
        return _mapped(lambda each: ufl.replace(at_zero(each, zeros), values), self.functional)

    def derivative(self, *variables: fem.Function) -> ufl.Form:
        """Return a gradient or a block of the Hessian, at zero; the first variable has the rows."""

        def differentiated(integrand: Any) -> Any:
            for number, variable in enumerate(variables):
                direction = ufl.Argument(variable.function_space, number)
                integrand = derivative(integrand, variable, direction)
            return at_zero(integrand, (self.state, self.control))

        return _mapped(differentiated, self.functional)


def _placeholders(
    states: fem.FunctionSpace, controls: fem.FunctionSpace
) -> tuple[fem.Function, fem.Function]:
    return fem.Function(states, name="u"), fem.Function(controls, name="f")


def _as_products(integrand: Any, variables: tuple[fem.Function, ...]) -> Any:
    """Write (u − û)² as a product, so that one interpolant of û serves all parts of the cost."""
    bases = {
        part: part.ufl_operands[0]
        for part in ufl.corealg.traversal.unique_pre_traversal(integrand)
        if isinstance(part, ufl.classes.Power) and part.ufl_operands[1] == 2
        if set(variables) & set(ufl.algorithms.extract_coefficients(part))
    }
    # |u − û|² is the same square.
    bases |= {k: b.ufl_operands[0] for k, b in bases.items() if isinstance(b, ufl.classes.Abs)}
    return ufl.replace(integrand, {square: base * base for square, base in bases.items()})


def _mapped(function: Callable[[Any], Any], form: ufl.Form) -> ufl.Form:
    """Change each integrand, without asking for the form's arguments; drop those that vanish."""
    pairs = ((integral, function(integral.integrand())) for integral in form.integrals())
    return ufl.Form(
        [
            old.reconstruct(integrand=new)
            for old, new in pairs
            if not isinstance(new, ufl.classes.Zero)
        ]
    )
