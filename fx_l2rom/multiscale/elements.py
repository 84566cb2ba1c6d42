"""Element matrices of the state operator's principal part, from which Neumann problems are summed.

The principal part holds the terms with a derivative on both u and v: diffusion or elasticity, but
not advection, reaction or Robin terms.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.subspaces import is_lagrange
from fx_l2rom.optimality.elements import element_matrices
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.problem.expressions import principal


class UnsuitedError(ValueError):
    """GMsFEM does not suit the problem, which FEM can solve."""


def require_suitable(space: fem.FunctionSpace) -> None:
    """Refuse a state for which the local problems make no sense."""
    element = space.ufl_element()
    if not is_lagrange(space) or len(space.value_shape) > 1:
        kind = "mixed" if element.is_mixed else "tensor-valued or non-Lagrange"
    elif element.discontinuous:
        kind = "discontinuous"
    else:
        return
    raise UnsuitedError(
        f"a multiscale model (GMsFEM) of a {kind} state is not supported; use FullModel"
    )


def principal_matrices(operators: Operators, points: Array) -> Array:
    """Return the symmetric matrices of the owned cells at `points`; shape (cells, points, n, n)."""
    forms, matrices = operators.forms.state, np.zeros(0)
    # Affine terms serve all points at once, and others one point each.
    for own in [np.arange(len(points))] if operators.is_affine else np.arange(len(points))[:, None]:
        operators.splitter.move_to(points[own[0]])
        terms = element_matrices(operators.states.space, forms.values(), _principal_part)
        for theta, term in zip(forms, terms, strict=True):
            if matrices.ndim == 1:
                matrices = np.zeros((len(term), len(points), *term.shape[1:]))
            for k, value in zip(own, theta(points[own]), strict=True):
                matrices[:, k] += value * term
    if operators.comm.allreduce(int((np.einsum("cpii->cp", matrices) <= 0).any())):
        raise UnsuitedError(
            "a multiscale model needs a positive diffusion or elasticity term in every cell"
        )
    return matrices


def _principal_part(form: ufl.Form, arguments: Any, twins: Any) -> ufl.Form:
    inside = expand_derivatives(ufl.Form(form.integrals_by_type("cell")))
    return principal(inside, arguments, twins)
