"""The statement of a control problem, and the checks on it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.boundary import Dirichlet
from fx_l2rom.problem.measures import check_functions, check_tags, union
from fx_l2rom.problem.separation import Splitter


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """For each μ, minimise ½‖u − û‖² + β‖f‖² subject to a(u, v) = b(f, v) + source(v).

    Any argument may hold the constants of ``parameters.constants(mesh)``. Other constants and
    functions are read when a model is built.

    Parameters
    ----------
    parameters
        The random parameters μ.
    state
        The bilinear form a(u, v), on a scalar or vector Lagrange space.
    control
        The bilinear form b(f, v). The penalty ‖f‖² is integrated over its measure.
    target
        The desired state û: a number, a `Function` or a UFL expression.
    beta
        The weight β > 0: a number or an expression of the parameters.
    bcs
        Conditions from `dirichlet`, or DOLFINx `DirichletBC` objects.
    source
        A linear form: volume sources and Neumann data.
    observation
        The measure of ‖u − û‖².
    outputs
        Named linear forms on the state or control space. The default is y = ∫ û·u over the
        observed region.
    interpolation_tolerance
        Allows empirical interpolation, to this relative error, of factors that do not separate.
    """

    parameters: Parameters
    _: KW_ONLY
    state: ufl.Form
    control: ufl.Form
    target: Any
    beta: Any
    bcs: Sequence[Dirichlet | fem.DirichletBC] = ()
    source: ufl.Form | None = None
    observation: ufl.Measure = ufl.dx
    outputs: Mapping[str, ufl.Form] | None = None
    interpolation_tolerance: float | None = None

    def __post_init__(self) -> None:
        if np.dtype(PETSc.ScalarType) != np.float64:
            kind = np.dtype(PETSc.ScalarType).name
            raise RuntimeError(f"fx_l2rom needs a real, double-precision PETSc; this one is {kind}")
        if not isinstance(self.parameters, Parameters):
            raise TypeError(f"parameters must be Parameters, not {type(self.parameters).__name__}")
        _check_operators(self)
        _check_data(self)
        _check_outputs(self)
        regularisation(self)
        for name, form in self._forms().items():
            check_tags(name, form, self.mesh)
            check_functions(name, form, self.mesh)
        tolerance = self.interpolation_tolerance
        if tolerance is None:
            splitter = Splitter(self.parameters)
            for form in self._forms().values():
                splitter.form(form)
            splitter.expression(self.target)
        elif not 0 < tolerance < 1:
            raise ValueError(f"interpolation_tolerance must lie between 0 and 1, not {tolerance}")

    @property
    def state_space(self) -> fem.FunctionSpace:
        """The space of the state and the adjoint."""
        return self.state.arguments()[0].ufl_function_space()

    @property
    def control_space(self) -> fem.FunctionSpace:
        """The space of the control."""
        return self.control.arguments()[1].ufl_function_space()

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self.state_space.mesh

    def _forms(self) -> dict[str, ufl.Form]:
        forms = {"state": self.state, "control": self.control}
        forms["penalty"] = union(self.control)(1.0)
        forms["observation"] = union(1.0 * self.observation(domain=self.mesh))(1.0)
        if self.source is not None:
            forms["source"] = self.source
        return forms | {f"output {name!r}": form for name, form in (self.outputs or {}).items()}


def regularisation(problem: ControlProblem) -> Theta:
    """Return β(μ), which has to be positive."""
    parameters = problem.parameters
    try:
        expression = expand_derivatives(ufl.as_ufl(problem.beta))
        beta = None if expression.ufl_shape else Splitter(parameters).theta(expression)
    except (TypeError, ValueError) as error:
        raise ValueError(f"beta must be a positive, finite number: {error}") from None
    if beta is None:
        raise ValueError("beta must be a number or an expression of the parameters alone")
    values = beta(np.vstack([parameters.bounds.T, parameters.sobol(64)]))
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"beta must be positive, but it reaches {values.min():g}")
    return beta


def _arguments(name: str, form: Any, count: int) -> tuple[ufl.Argument, ...]:
    kind = {1: "linear", 2: "bilinear"}[count]
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a {kind} UFL form, not {type(form).__name__}")
    if any(len(ufl.Form([i]).arguments()) != count for i in form.integrals()) or form.empty():
        raise ValueError(f"{name} must be a {kind} form in every term, and not zero")
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch as error:
        raise ValueError(f"{name} is not linear in its arguments: {error}") from None
    return form.arguments()


def _check_operators(problem: ControlProblem) -> None:
    v, u = _arguments("state", problem.state, 2)
    if u.ufl_function_space() != v.ufl_function_space():
        raise ValueError("state must have its trial and test functions in one space")
    if _arguments("control", problem.control, 2)[0] != v:
        raise ValueError("control must use the test function of the state equation")
    for name, space in (("state", problem.state_space), ("control", problem.control_space)):
        element = space.ufl_element()
        if element.is_mixed or element.element_family != basix.ElementFamily.P:
            raise ValueError(
                f"the {name} space must be a Lagrange space; {element} is not supported"
            )
        if len(space.value_shape) > 1:
            raise ValueError(f"a tensor-valued {name} is not supported")
        if space.mesh is not problem.mesh:
            raise ValueError(
                "a control on another mesh or a submesh is not supported: restrict the control "
                "form's measure instead, as in f * v * ds(1)"
            )
    if problem.mesh.geometry.x.dtype != np.float64:
        raise ValueError("a single-precision mesh is not supported")


def _check_data(problem: ControlProblem) -> None:
    space = problem.state_space
    if not isinstance(problem.target, ufl.core.expr.Expr | int | float | np.number):
        kind = type(problem.target).__name__
        raise TypeError(f"target must be a number, a Function or a UFL expression, not {kind}")
    target = ufl.as_ufl(problem.target)
    if target.ufl_shape != tuple(space.value_shape) and target != 0:
        shapes = f"{target.ufl_shape}, the state {tuple(space.value_shape)}"
        raise ValueError(f"target has shape {shapes}")
    check_functions("target", target, problem.mesh)
    if ufl.algorithms.extract_arguments(target):
        raise ValueError("target must not hold a trial or test function")
    if problem.source is not None:
        (v,) = _arguments("source", problem.source, 1)
        if v.ufl_function_space() != space:
            raise ValueError("source must be a linear form on the state space")
    if not isinstance(problem.observation, ufl.Measure):
        raise TypeError("observation must be one UFL measure, such as dx, ds(1) or dx((1, 2))")
    if not isinstance(problem.bcs, Sequence):
        raise TypeError("bcs must be a list of conditions")
    for condition in problem.bcs:
        if not isinstance(condition, Dirichlet | fem.DirichletBC):
            raise TypeError(f"bcs holds a {type(condition).__name__}, not a Dirichlet condition")
        own = isinstance(condition, Dirichlet)
        part = condition.space._cpp_object if own else condition.function_space  # type: ignore[union-attr]
        if not space._cpp_object.contains(part):
            raise ValueError("a Dirichlet condition is not on the state space")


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
            warnings.warn(f"{doubt}; for now it is taken on the state", stacklevel=4)
