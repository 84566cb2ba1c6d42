"""The numerical check of a split: ∫|e − Σ θ_q e_q| against ∫|e|, at a few parameter points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_constants

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.constants import ParameterConstant
from fx_l2rom.problem.interpolation import one_sided
from fx_l2rom.problem.measures import compiled
from fx_l2rom.problem.separation import Splitter, Terms

# A split has to keep half of the 16 digits.
_TOLERANCE = 1e-8
# The parameters are moved by a few roundings, to see how many digits the unsplit form has itself.
_NUDGE = 8 * np.finfo(float).eps
# The split may be this much noisier than that one sample of the noise.
_NOISE_MARGIN = 10
_POINTS = 4


def verify(
    expression: Any,
    terms: Terms,
    splitter: Splitter,
    regions: Sequence[ufl.Integral],
    mesh: Mesh,
    parameters: Parameters,
) -> None:
    """Refuse `terms` if they miss `expression` on the regions, given the splitter's doubts."""
    if not splitter.doubts:
        return
    # The check has constants of its own, so that the user's keep their values.
    weights: list[tuple[Theta, fem.Constant]] = []

    def weight(theta: Theta) -> fem.Constant:
        weights.append((theta, fem.Constant(mesh, 0.0)))
        return weights[-1][1]

    def total(parts: Terms, like: Any) -> Any:
        return sum((weight(theta) * part for theta, part in parts.items()), 0 * like)

    # An interpolant has been checked already, to its own tolerance.
    unsplit = ufl.replace(
        expand_derivatives(expression),
        {factor: total(parts, factor) for factor, parts in splitter.interpolated.items()},
    )
    if regions[0].integral_type() == "interior_facet":
        unsplit = one_sided(unsplit, expression)
    held = [c for c in extract_constants(unsplit) if isinstance(c, ParameterConstant)]
    unsplit = ufl.replace(unsplit, {constant: weight(constant.theta) for constant in held})
    subtracts = fem.Constant(mesh, 0.0)
    gap = unsplit - ufl.conditional(subtracts > 0, total(terms, unsplit), 0 * unsplit)
    form = _norm(gap, regions)

    def norm(point: Array, *, split: bool, nudge: float = 0.0) -> float:
        subtracts.value = float(split)
        shifts = nudge * np.random.default_rng(0).uniform(-1, 1, len(weights))
        for (theta, constant), shift in zip(weights, shifts, strict=True):
            constant.value = theta(point[None])[0] * (1 + shift)
        return mesh.comm.allreduce(fem.assemble_scalar(form))

    points = np.vstack([parameters.sample(_POINTS), *(doubt.points for doubt in splitter.doubts)])
    sizes = np.array([norm(point, split=False) for point in points])
    errors = np.array([norm(point, split=True) for point in points])
    if not np.isfinite(errors).all():
        k = np.argmin(np.isfinite(errors))
        fault = "is not finite" if not np.isfinite(sizes[k]) else "has a split that is not finite"
    else:
        noise = np.abs([norm(point, split=False, nudge=_NUDGE) for point in points] - sizes).max()
        k, size = errors.argmax(), sizes.max()
        # What is zero but for rounding has no digits to lose.
        if min(size, errors[k] - _TOLERANCE * size) <= _NOISE_MARGIN * noise:
            return
        fault = f"loses its digits when it is split: the relative error is {errors[k] / size:.1g}"
    blamed = [d for d in splitter.doubts if (d.points == points[k]).all(axis=1).any()]
    doubt = (blamed or splitter.doubts)[0]
    at = ", ".join(f"{n} = {v:.9g}" for n, v in zip(parameters.names, points[k], strict=True))
    raise ValueError(f"the factor {doubt.factor} {fault} at {at}. {doubt.remedy}")


def _norm(gap: Any, regions: Sequence[ufl.Integral]) -> fem.Form:
    """Compile ∫|gap|, with rough functions for its arguments. It runs too seldom to optimise."""
    generator, functions = np.random.default_rng(0), {}
    for argument in extract_arguments(gap):
        functions[argument] = function = fem.Function(argument.ufl_function_space())
        function.x.array[:] = generator.uniform(1, 2, len(function.x.array))
    gap = ufl.replace(gap, functions)
    size = sum(abs(gap[index] if index else gap) for index in np.ndindex(gap.ufl_shape))
    integrals = [r.reconstruct(integrand=size, metadata={"quadrature_degree": 2}) for r in regions]
    return compiled(ufl.Form(integrals), jit_options={"cffi_extra_compile_args": ["-O0"]})
