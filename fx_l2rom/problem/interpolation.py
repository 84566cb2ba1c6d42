"""Empirical interpolation of a scalar factor that does not separate.

    g(x, μ) ≈ Σ_j g(x_j, μ) q_j(x),      q_j(x_k) = δ_jk.

With the cardinal functions q_j, each θ_j(μ) = g(x_j, μ) is a plain expression of the parameters,
so a saved model needs nothing of the mesh. The q_j live in a discontinuous Lagrange space. The
error of a positive diffusion coefficient is relative to its value at each x, and any other is
relative to the largest |g(·, μ)|. Half of the tolerance goes to the space's degree, and half to the
number of terms. Only the region that uses g counts, and the q_j are zero away from it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients, extract_type, has_type

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import Theta, on_columns
from fx_l2rom.problem.expressions import is_scalar, scalar_function
from fx_l2rom.problem.measures import Rows
from fx_l2rom.problem.nodes import Nodes, nodes_on, points_between
from fx_l2rom.problem.obstacles import InseparableError
from fx_l2rom.problem.separation import Splitter, Terms, merge
from fx_l2rom.problem.sites import Sampled, choose_sites, largest
from fx_l2rom.reduced.affine import chunks

_MAX_DEGREE = 6
_UNRESOLVED = 0.25  # an error at the highest degree that shows a jump, which no terms follow

Recipe = Callable[[Sequence[Theta]], Theta]
"""Builds g from whatever stands for its spatial parts."""


@dataclass(eq=False)
class Interpolation:
    """Interpolates factors to the relative error `level`, or to the `wanted` one if that is less.

    Where the `wanted` error is out of reach, the `level` is enough. Where the most terms miss that
    too, the interpolation `is_at_its_limit`.
    """

    level: float
    wanted: float | None = None
    is_at_its_limit: bool = False

    def __call__(
        self,
        factor: Any,
        is_diffusive: bool,
        mesh: Mesh,
        parameters: Parameters,
        region: Rows | None,
    ) -> Terms:
        """Return affine terms that match `factor` on 256 points not trained on. Collective.

        `region` lists the cells or the cells' facets on which they have to; None is all cells.
        """
        tolerances = min(self.wanted or 1.0, self.level), self.level
        terms, is_met = _interpolated(factor, is_diffusive, mesh, parameters, tolerances, region)
        self.is_at_its_limit = self.is_at_its_limit or not is_met
        return terms


def _interpolated(
    factor: Any,
    is_diffusive: bool,
    mesh: Mesh,
    parameters: Parameters,
    tolerances: tuple[float, float],
    region: Rows | None,
) -> tuple[Terms, bool]:
    """Aim at the first of the `tolerances`, and tell whether the second was met."""
    aim, enough = (each / 2 for each in tolerances)
    restricted = extract_type(factor, ufl.classes.Restricted)
    sides = {part.side() for part in restricted}
    if len(sides) > 1 or has_type(factor, ufl.classes.GeometricFacetQuantity):
        raise ValueError(
            f"the factor {factor} does not separate, and cannot be interpolated either, since it "
            "depends on a facet's geometry or on both of its sides"
        )
    parts: list[Any] = []
    in_cell = ufl.replace(factor, {part: part.ufl_operands[0] for part in restricted})
    recipe = _recipe(in_cell, parameters, parts)
    g = recipe([Theta.parameter(len(parameters) + k, f"part{k}") for k in range(len(parts))])

    def evaluate(points: Array, values: Array) -> Array:
        """Evaluate g at `points` (n, d) and `values` (nodes, parts); shape (n, nodes)."""
        result, spatial = np.empty((len(points), len(values))), np.ascontiguousarray(values.T)
        with collective(mesh.comm):
            for chunk in chunks(*result.shape):
                result[chunk] = on_columns(g, [*points[chunk].T[..., None], *spatial])
            if not np.isfinite(result).all():
                raise ValueError(f"the factor {factor} is not finite for every parameter")
        return result

    def sampled(reference: Array, cells: Rows, used: Any) -> Sampled:
        expression = fem.Expression(ufl.as_vector(parts), reference, comm=mesh.comm)
        values = expression.eval(mesh, cells).reshape(*used.shape, len(parts))[used]
        is_owned = cells[used.nonzero()[0]] < mesh.topology.index_map(mesh.topology.dim).size_local
        return Sampled(mesh.comm, values, is_owned, evaluate, is_diffusive)

    nodes, at_nodes, error = _resolving_nodes(mesh, region, sampled, parameters.sobol(16), aim)
    if error > _UNRESOLVED:
        raise ValueError(
            f"the mesh is too coarse to interpolate {factor} with degree {_MAX_DEGREE}, as a "
            "reduction must. Refine it, or smooth a jump that moves."
        )
    sites, cardinals, is_met = choose_sites(at_nodes, parameters, aim, enough)

    def term(site: Array, cardinal: Array) -> tuple[Theta, Any]:
        function = fem.Function(nodes.space, name="interpolant")
        function.x.array[nodes.space.dofmap.list[nodes.cells][nodes.used]] = cardinal
        theta = recipe([Theta.constant(value) for value in site])
        return theta, function(*sides) if sides else function

    return merge(map(term, sites, cardinals)), is_met and error <= enough


def one_sided(term: Any, original: Any) -> Any:
    """Give a side to the interpolants in a term of `original`, an integrand on interior facets.

    They are discontinuous even where their factor is not, and so named no side.
    """
    interpolants = set(extract_coefficients(term)) - set(extract_coefficients(original))
    kept = {part: part for part in extract_type(term, ufl.classes.Restricted)}
    return ufl.replace(term, kept | {function: function("+") for function in interpolants})


def _recipe(expression: Any, parameters: Parameters, parts: list[Any]) -> Recipe:
    """Read an expression as scalar functions of affine sums, whose spatial `parts` it collects."""
    if not is_scalar(expression):
        raise InseparableError(expression)
    build, splitter = scalar_function(expression), Splitter(parameters)
    if not isinstance(expression, ufl.classes.Condition):
        with suppress(InseparableError):
            terms = splitter.split(expression)
            # An operator whose split is in doubt is better evaluated as it stands.
            if not (splitter.doubts and build):
                slots = list(enumerate(terms, start=len(parts)))
                parts.extend(terms.values())
                return lambda given: sum((t * given[k] for k, t in slots), Theta.constant(0.0))
    if build is None:
        raise InseparableError(expression)
    operands = [_recipe(operand, parameters, parts) for operand in expression.ufl_operands]
    return lambda given: build(*(operand(given) for operand in operands))


def _resolving_nodes(
    mesh: Mesh,
    region: Rows | None,
    sampled: Callable[[Array, Rows, Any], Sampled],
    points: Array,
    tolerance: float,
) -> tuple[Nodes, Sampled, float]:
    """Return the nodes of the lowest degree that resolves g, the factor there, and the error."""
    between, cells, tested = points_between(mesh, region)
    fine = sampled(between, cells, tested)
    exact = fine.evaluate(points, fine.parts)
    # Degree 0 has no node on a facet.
    lowest = 0 if region is None else region.shape[1] - 1
    for degree in range(lowest, _MAX_DEGREE + 1):
        nodes = nodes_on(mesh, region, degree)
        factor = sampled(nodes.space.element.interpolation_points, nodes.cells, nodes.used)
        table = nodes.space.element.basix_element.tabulate(0, between)[0, :, :, 0]
        nodal = np.zeros((len(points), *nodes.used.shape))
        nodal[:, nodes.used] = factor.evaluate(points, factor.parts)
        error = (nodal[:, np.searchsorted(nodes.cells, cells)] @ table.T)[:, tested] - exact
        if (worst := largest(mesh.comm, error / fine.scales(exact)).max()) <= tolerance:
            break
    return nodes, factor, worst
