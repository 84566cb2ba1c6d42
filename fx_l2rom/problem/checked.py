"""The split on a mesh, checked over the region that is integrated.

What does not separate is either kept whole, with constants that can be moved to any μ, or
interpolated over that region.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type

from fx_l2rom.distributed.algebra import Array, weights
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.problem.constants import ParameterConstant
from fx_l2rom.problem.interpolation import Interpolation, one_sided
from fx_l2rom.problem.measures import covered, facet_rows, region_key
from fx_l2rom.problem.obstacles import InseparableError
from fx_l2rom.problem.separation import Splitter, Terms, merge
from fx_l2rom.problem.verification import verify


class MeshSplitter(Splitter):
    """Its `form` and `expression` are collective. `kept` counts the expressions left whole."""

    def __init__(
        self, mesh: Mesh, parameters: Parameters, interpolation: Interpolation | None = None
    ) -> None:
        super().__init__(parameters)
        self.kept = 0
        self._mesh, self._interpolation, self._point = mesh, interpolation, parameters.centre
        # The user's constants keep their values.
        self._constants: dict[Theta, fem.Constant] = {}
        # Each entry keeps its regions alive, since their keys hold the identity of their tags.
        self._interpolants: dict[Any, tuple[Terms, Sequence[ufl.Integral]]] = {}

    def move_to(self, point: Array) -> None:
        """Give the expressions that were left whole this μ."""
        self._point, values = point, weights(self._constants, point[None])[0]
        for constant, value in zip(self._constants.values(), values, strict=True):
            constant.value = value

    def form(self, form: ufl.Form) -> dict[Theta, ufl.Form]:
        # dx((1, 2)) comes as two integrals, which are to share one interpolation.
        groups: dict[tuple[str, Any], list[ufl.Integral]] = {}
        for integral in form.integrals():
            groups.setdefault((integral.integral_type(), integral.integrand()), []).append(integral)
        return merge(
            (theta, ufl.Form([integral.reconstruct(integrand=term) for integral in integrals]))
            for (_, integrand), integrals in groups.items()
            for theta, term in self._over(integrand, integrals).items()
        )

    def expression(self, expression: Any, facets: NDArray[np.int32] | None = None) -> Terms:
        measure = ufl.dx(domain=self._mesh)
        if facets is not None:
            rows = [(1, facet_rows(self._mesh, facets).ravel())]
            measure = ufl.ds(1, domain=self._mesh, subdomain_data=rows)
        return self._over(ufl.as_ufl(expression), (1 * measure).integrals())

    def _over(self, expression: Any, regions: Sequence[ufl.Integral]) -> Terms:
        mesh, parameters, interpolation = self._mesh, self._parameters, self._interpolation

        def approximate(factor: Any, is_diffusive: bool) -> Terms:
            assert interpolation is not None
            key = (factor, is_diffusive, frozenset(map(region_key, regions)))
            if key not in self._interpolants:
                terms = interpolation(
                    factor, is_diffusive, mesh, parameters, covered(regions, mesh)
                )
                self._interpolants[key] = terms, regions
            return self._interpolants[key][0]

        splitter = Splitter(parameters, approximate if interpolation else None)
        try:
            terms = splitter.expression(expression)
        except InseparableError:
            if interpolation is not None:
                raise
            return {ONE: self._whole(expression)}
        if regions[0].integral_type() == "interior_facet" and splitter.interpolated:
            terms = {theta: one_sided(term, expression) for theta, term in terms.items()}
        verify(expression, terms, splitter, regions, mesh, parameters)
        return terms

    def _whole(self, expression: Any) -> Any:
        held = sorted(extract_type(expression, ParameterConstant), key=ufl.Constant.count)
        for constant in held:
            self.theta(constant)  # This refuses one of other parameters.
            if constant.theta not in self._constants:
                self._constants[constant.theta] = fem.Constant(self._mesh, 0.0)
        self.kept += 1
        self.move_to(self._point)
        return ufl.replace(expression, {each: self._constants[each.theta] for each in held})
