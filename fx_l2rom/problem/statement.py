"""The statement of a control problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.problem.boundary import Dirichlet
from fx_l2rom.problem.checks import check, control_space


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """For each μ, minimise a quadratic cost J(u, f) subject to a(u, v) = b(f, v) + source(v).

    Give J as `cost`, or as ½‖u − û‖² + β‖f‖² by `target`, `beta` and `observation`. Any argument
    may hold the constants of ``parameters.constants(mesh)``. Other constants and functions are read
    when a model is built.

    Parameters
    ----------
    parameters
        The random parameters μ; ``Parameters()`` for a deterministic problem.
    state
        The bilinear form a(u, v), on one space, which may be mixed.
    control
        The bilinear form b(f, v). With Dirichlet control it may be left out.
    cost
        A quadratic functional of the trial functions u and f.
    target
        The desired state û: a number, a `Function` or a UFL expression.
    beta
        The weight β > 0: a number or an expression of the parameters. ‖f‖² is integrated over the
        region where the control acts.
    bcs
        Conditions from `dirichlet`, or DOLFINx `DirichletBC` objects.
    source
        A linear form: volume sources and Neumann data.
    observation
        The measure of ‖u − û‖².
    outputs
        Named linear forms on the state or control space. The default, y, is the negated part of J
        that is linear in u: ∫ û·u over the observed region.
    interpolation_tolerance
        A reduction interpolates the factors that do not separate, as closely as its solutions need.
        This asks for a relative error of the factors besides, where 300 terms reach it.
    control_bounds
        ``(low, high)``. Each is None, a number, a `Function` or a UFL expression, or a list of such
        scalars, one for each of the control's components.
    sparsity
        A weight γ ≥ 0, which adds γ ∫|f| to the cost: a number or an expression of the parameters.
    """

    parameters: Parameters
    _: KW_ONLY
    state: ufl.Form
    control: ufl.Form | None = None
    cost: ufl.Form | None = None
    target: Any = None
    beta: Any = None
    bcs: Sequence[Dirichlet | fem.DirichletBC] = ()
    source: ufl.Form | None = None
    observation: ufl.Measure = ufl.dx
    outputs: Mapping[str, ufl.Form] | None = None
    interpolation_tolerance: float | None = None
    control_bounds: tuple[Any, Any] | None = None
    sparsity: Any = None

    def __post_init__(self) -> None:
        check(self)

    @property
    def state_space(self) -> fem.FunctionSpace:
        """The space of the state and the adjoint."""
        return self.state.arguments()[0].ufl_function_space()

    @property
    def control_space(self) -> fem.FunctionSpace:
        """The space of the control."""
        return control_space(self)

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self.state_space.mesh
