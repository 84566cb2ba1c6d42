"""Gauss rules for the distribution of one parameter."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.distributions import (
    Distribution,
    LogNormal,
    LogUniform,
    Normal,
    Uniform,
    from_scores,
    is_bounded,
)

Array = NDArray[np.float64]

_MAX_NODES = 1000
_FAR = 24.0  # a normal score, beyond which few quantiles of SciPy keep their digits
_CONVERGED = 25.0  # the logarithm of a ratio that leaves a sum eleven digits


def gauss_rule(distribution: Distribution, count: int) -> tuple[Array, Array]:
    """Return nodes and weights that are exact to degree 2 count − 1 (in log μ for a Log kind)."""
    if count > _MAX_NODES:
        raise ValueError(f"a Gauss rule has at most {_MAX_NODES} nodes a side, not {count}")
    if isinstance(distribution, Uniform | LogUniform):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        return distribution.quantile((nodes + 1) / 2), weights / 2

    if isinstance(distribution, Normal | LogNormal):
        nodes, weights = _rule(np.diag(np.sqrt(np.arange(1.0, count)), -1))
        return from_scores(distribution, nodes), weights

    # Both discrete measures resolve narrow peaks, and densities that are unbounded at an end.
    if is_bounded(distribution):
        steps = np.linspace(-3.1, 3.1, 4000 + 20 * count)  # a tanh-sinh rule in probability
        masses = np.cosh(steps) / np.cosh(np.pi / 2 * np.sinh(steps)) ** 2
        values = distribution.quantile(1 / (1 + np.exp(-np.pi * np.sinh(steps))))
    else:
        steps = np.linspace(-_FAR, _FAR, 4000 + 20 * count)
        masses, values = np.exp(-(steps**2) / 2), from_scores(distribution, steps)
        _require_moments(distribution, values, steps, 2 * count - 1)
    centre = values[len(values) // 2]
    nodes, weights = _rule(_jacobi_matrix(values - centre, masses, count))
    return centre + nodes, weights


def _rule(jacobi: Array) -> tuple[Array, Array]:
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, vectors[0] ** 2


def _require_moments(distribution: Distribution, values: Array, steps: Array, degree: int) -> None:
    """Refuse a tail so heavy that the highest moment has not converged at the ends of `steps`."""
    with np.errstate(all="ignore"):
        logs = degree * np.log(np.abs(values - values[len(values) // 2])) - steps**2 / 2
    if not (np.isfinite(values).all() and max(logs[0], logs[-1]) < logs.max() - _CONVERGED):
        raise ValueError(
            f"{distribution} has too heavy a tail for a Gauss rule of degree {degree}; take fewer "
            "points, or rule='sobol'"
        )


def _jacobi_matrix(values: Array, masses: Array, count: int) -> Array:
    """Return multiplication by μ in the orthonormal polynomials of a discrete measure (Lanczos)."""
    basis = np.zeros((count, len(values)))
    vector = np.sqrt(masses)
    for degree in range(count):
        for _ in range(2):
            vector = vector - (basis[:degree] @ vector) @ basis[:degree]
        basis[degree] = vector / np.linalg.norm(vector)
        vector = values * basis[degree]
    return (basis * values) @ basis.T
