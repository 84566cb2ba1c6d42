"""The split on a mesh: interpolated over the region that is integrated, and checked there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.interpolation import interpolate, one_sided
from fx_l2rom.problem.measures import covered, facet_rows, region_key
from fx_l2rom.problem.separation import Splitter, Terms, merge
from fx_l2rom.problem.verification import verify


def checked_splitter(mesh: Mesh, parameters: Parameters, tolerance: float | None) -> Splitter:
    """Return a splitter that checks its terms, and interpolates to `tolerance` if there is one.

    Its `form` and `expression` are collective.
    """
    return _OnMesh(mesh, parameters, tolerance)


class _OnMesh(Splitter):
    def __init__(self, mesh: Mesh, parameters: Parameters, tolerance: float | None) -> None:
        super().__init__(parameters)
        self._mesh, self._tolerance = mesh, tolerance
        # Each entry keeps its regions alive, since their keys hold the identity of their tags.
        self._interpolants: dict[Any, tuple[Terms, Sequence[ufl.Integral]]] = {}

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
        mesh, parameters, tolerance = self._mesh, self._parameters, self._tolerance

        def approximate(factor: Any, is_diffusive: bool) -> Terms:
            assert tolerance is not None
            key = (factor, is_diffusive, frozenset(map(region_key, regions)))
            if key not in self._interpolants:
                region = covered(regions, mesh)
                terms = interpolate(factor, is_diffusive, mesh, parameters, tolerance, region)
                self._interpolants[key] = terms, regions
            return self._interpolants[key][0]

        splitter = Splitter(parameters, None if tolerance is None else approximate)
        terms = splitter.expression(expression)
        if regions[0].integral_type() == "interior_facet" and splitter.interpolated:
            terms = {theta: one_sided(term, expression) for theta, term in terms.items()}
        verify(expression, terms, splitter, regions, mesh, parameters)
        return terms
