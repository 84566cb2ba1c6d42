"""The checks on a problem's statement, which need no assembly."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fx_l2rom.distributed.subspaces import is_real
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import parameters_of
from fx_l2rom.problem.boundary import Dirichlet, is_on, value_of
from fx_l2rom.problem.constants import ParameterConstant
from fx_l2rom.problem.limits import checked_expressions
from fx_l2rom.problem.measures import check_functions, check_tags
from fx_l2rom.problem.objective import objective
from fx_l2rom.problem.obstacles import InseparableError
from fx_l2rom.problem.polynomials import arguments_in
from fx_l2rom.problem.separation import Splitter

if TYPE_CHECKING:
    from fx_l2rom.problem.statement import ControlProblem

_CALLER = 5  # the user's frame, seen from a check


def check(problem: ControlProblem) -> None:
    """Raise an error that names the first fault of a statement."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        kind = np.dtype(PETSc.ScalarType).name
        raise RuntimeError(f"fx_l2rom needs a real, double-precision PETSc; this one is {kind}")
    if not isinstance(problem.parameters, Parameters):
        raise TypeError(f"parameters must be Parameters, not {type(problem.parameters).__name__}")
    _check_state_equation(problem)
    _check_spaces(problem)
    _check_cost(problem)
    _check_outputs(problem)
    forms = {"state": problem.state, "control": problem.control, "source": problem.source}
    forms |= {f"output {name!r}": form for name, form in (problem.outputs or {}).items()}
    if problem.cost is None:
        forms["observation"] = 1.0 * problem.observation(domain=problem.mesh)
    forms["cost"] = objective(problem).functional
    forms = {name: form for name, form in forms.items() if form is not None}
    for name, form in forms.items():
        check_tags(name, form, problem.mesh)
        check_functions(name, form, problem.mesh)
    splitter, tolerance = Splitter(problem.parameters), problem.interpolation_tolerance
    for form in forms.values():
        with suppress(InseparableError):
            splitter.form(form)
    if tolerance is not None and not 0 < tolerance < 1:
        raise ValueError(f"interpolation_tolerance must lie between 0 and 1, not {tolerance}")
    limits = checked_expressions(problem)
    _warn_of_idle_parameters(problem, [*forms.values(), *map(value_of, problem.bcs), *limits])


def control_space(problem: ControlProblem) -> fem.FunctionSpace:
    """Return the space of the trial function in the control form and the Dirichlet values."""
    trials = [] if problem.control is None else [problem.control.arguments()[1]]
    trials += [c.control for c in problem.bcs if isinstance(c, Dirichlet) and c.control is not None]
    if not trials:
        raise TypeError(
            "the problem has no control: give control=, or prescribe it by dirichlet(V, f, where)"
        )
    first, *others = (trial.ufl_function_space() for trial in trials)
    if any(other != first for other in others):
        if problem.state_space in others:
            raise ValueError("a Dirichlet value holds the state, where the control should be")
        raise ValueError("the controls lie in several spaces; join them in one mixed element")
    return first


def _arguments(name: str, form: Any, count: int) -> tuple[ufl.Argument, ...]:
    kind = {1: "linear", 2: "bilinear"}[count]
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a {kind} UFL form, not {type(form).__name__}")
    arguments = arguments_in(name, form)
    if len({argument.number() for argument in arguments}) < len(arguments):
        raise ValueError(f"{name} holds trial or test functions of several spaces")
    if any(len(ufl.Form([i]).arguments()) != count for i in form.integrals()) or form.empty():
        raise ValueError(f"{name} must be a {kind} form in every term, and not zero")
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch as error:
        raise ValueError(f"{name} is not linear in its arguments: {error}") from None
    return form.arguments()


def _check_state_equation(problem: ControlProblem) -> None:
    v, u = _arguments("state", problem.state, 2)
    if u.ufl_function_space() != v.ufl_function_space():
        raise ValueError("state must have its trial and test functions in one space")
    if problem.control is not None and _arguments("control", problem.control, 2)[0] != v:
        raise ValueError("control must use the test function of the state equation")
    if problem.source is not None:
        (test,) = _arguments("source", problem.source, 1)
        if test.ufl_function_space() != problem.state_space:
            raise ValueError("source must be a linear form on the state space")
    if not isinstance(problem.bcs, Sequence):
        raise TypeError("bcs must be a list of conditions")
    for condition in problem.bcs:
        if not isinstance(condition, Dirichlet | fem.DirichletBC):
            raise TypeError(f"bcs holds a {type(condition).__name__}, not a Dirichlet condition")
        if not is_on(problem.state_space, condition):
            raise ValueError("a Dirichlet condition is not on the state space")


def _check_spaces(problem: ControlProblem) -> None:
    for name, space in (("state", problem.state_space), ("control", problem.control_space)):
        if space.component():
            raise ValueError(f"the {name} lies in a subspace; collapse it, or use the whole space")
        if space.mesh is not problem.mesh:
            raise ValueError(
                "a control on another mesh or a submesh is not supported: restrict the control "
                "form's measure instead, as in f * v * ds(1)"
            )
        if space.ufl_element().is_quadrature or space.ufl_element().is_symmetric:
            raise ValueError(f"the {name}'s element {space.ufl_element()} is not supported")
    if is_real(problem.state_space):
        raise ValueError("the state must be a field, not a real space")
    if problem.mesh.geometry.x.dtype != np.float64:
        raise ValueError("a single-precision mesh is not supported")


def _check_cost(problem: ControlProblem) -> None:
    short = {"target": problem.target, "beta": problem.beta}
    if problem.cost is not None:
        short["observation"] = None if problem.observation is ufl.dx else problem.observation
        if given := [name for name, value in short.items() if value is not None]:
            raise ValueError(f"cost is the whole cost, so {' and '.join(given)} must be left out")
        return
    if missing := [name for name, value in short.items() if value is None]:
        raise TypeError(f"give cost=, or target= and beta=; there is no {' and no '.join(missing)}")
    if not isinstance(problem.target, ufl.core.expr.Expr | int | float | np.number):
        kind = type(problem.target).__name__
        raise TypeError(f"target must be a number, a Function or a UFL expression, not {kind}")
    target, shape = ufl.as_ufl(problem.target), tuple(problem.state_space.value_shape)
    if target.ufl_shape != shape and target != 0:
        raise ValueError(f"target has shape {target.ufl_shape}, the state {shape}")
    check_functions("target", target, problem.mesh)
    if arguments_in("target", target):
        raise ValueError("target must not hold a trial or test function")
    if not isinstance(problem.observation, ufl.Measure):
        raise TypeError("observation must be one UFL measure, such as dx, ds(1) or dx((1, 2))")


def _check_outputs(problem: ControlProblem) -> None:
    if problem.outputs is None:
        return
    if not isinstance(problem.outputs, Mapping) or not problem.outputs:
        raise ValueError("outputs must map at least one name to a linear form")
    for name, form in problem.outputs.items():
        if not isinstance(name, str) or not name or name in problem.parameters.names:
            raise ValueError(f"the output name {name!r} must be text, and not a parameter's name")
        (argument,) = _arguments(f"output {name!r}", form, 1)
        if argument.ufl_function_space() not in (problem.state_space, problem.control_space):
            raise ValueError(f"output {name!r} is on neither the state nor the control space")
        if problem.state_space == problem.control_space:
            doubt = (
                f"output {name!r} could mean the state or the control, which share one space. "
                "Give the control its own, with Q = V.clone()"
            )
            if argument.number() == 1:
                raise ValueError(doubt)
            warnings.warn(f"{doubt}; for now it is taken on the state", stacklevel=_CALLER)


def _warn_of_idle_parameters(problem: ControlProblem, parts: list[Any]) -> None:
    used = {
        theta
        for part in parts
        if part is not None
        for constant in ufl.algorithms.extract_type(part, ufl.Constant)
        if isinstance(constant, ParameterConstant)
        for theta in parameters_of(constant.theta)
    }
    if idle := [str(theta) for theta in problem.parameters.thetas if theta not in used]:
        warnings.warn(
            f"nothing in the problem depends on the parameter {', '.join(idle)}. A Function that "
            "was interpolated from it, or a number taken from its value, does not follow it",
            stacklevel=_CALLER,
        )
