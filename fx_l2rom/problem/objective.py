"""From a statement to its one internal cost, and to the region where its control acts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.problem.boundary import Dirichlet
from fx_l2rom.problem.cost import Cost
from fx_l2rom.problem.measures import union
from fx_l2rom.problem.separation import Splitter

if TYPE_CHECKING:
    from fx_l2rom.problem.statement import ControlProblem


def objective(problem: ControlProblem) -> Cost:
    """Return the cost, however it was written."""
    spaces = problem.state_space, problem.control_space
    if problem.cost is not None:
        return Cost.of(problem.cost, *spaces)
    # As a constant, a new β needs no new compilation.
    number, theta = regularisation(problem).factor()
    beta = fem.Constant(problem.mesh, number) if theta == ONE else problem.beta
    over_controls = union(controlled_region(problem))
    return Cost.tracking(*spaces, problem.target, beta, problem.observation, over_controls)


def controlled_region(problem: ControlProblem) -> ufl.Form:
    """Return a form over the control form's measure and the facets of Dirichlet control."""
    integrals = [] if problem.control is None else list(problem.control.integrals())
    facets = [c.facets for c in problem.bcs if isinstance(c, Dirichlet) and c.control is not None]
    if facets:
        marked = np.unique(np.concatenate(facets))
        tags = mesh.meshtags(problem.mesh, problem.mesh.topology.dim - 1, marked, 1)
        integrals += (1.0 * ufl.ds(1, domain=problem.mesh, subdomain_data=tags)).integrals()
    one = ufl.as_ufl(1.0)
    return ufl.Form([integral.reconstruct(integrand=one) for integral in integrals])


def regularisation(problem: ControlProblem) -> Theta:
    """Return β(μ), which has to be positive."""
    return weight("beta", problem.beta, problem.parameters, may_vanish=False)


def weight(name: str, value: Any, parameters: Parameters, *, may_vanish: bool) -> Theta:
    """Return the factor of a term of the cost, as a θ that is nowhere negative."""
    sign = "non-negative" if may_vanish else "positive"
    try:
        expression = expand_derivatives(ufl.as_ufl(value))
        theta = None if expression.ufl_shape else Splitter(parameters).theta(expression)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a {sign}, finite number: {error}") from None
    if theta is None:
        raise ValueError(f"{name} must be a number or an expression of the parameters alone")
    values = theta(np.vstack([parameters.bounds.T, parameters.sobol(64)]))
    if not (np.isfinite(values) & (values >= 0 if may_vanish else values > 0)).all():
        raise ValueError(f"{name} must be {sign}, but it reaches {values.min():g}")
    return theta
