"""Gauss rules for the distribution of one parameter."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.distributions import Distribution, LogUniform, Uniform

Array = NDArray[np.float64]

_MAX_NODES = 1000


def gauss_rule(distribution: Distribution, count: int) -> tuple[Array, Array]:
    """Return nodes and weights that are exact to degree 2 count − 1 (in log μ for LogUniform)."""
    if count > _MAX_NODES:
        raise ValueError(f"a Gauss rule has at most {_MAX_NODES} nodes a side, not {count}")
    if isinstance(distribution, Uniform | LogUniform):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        return distribution.quantile((nodes + 1) / 2), weights / 2

    # A tanh-sinh rule in probability resolves narrow peaks and densities unbounded at an end.
    steps = np.linspace(-3.1, 3.1, 4000 + 20 * count)
    levels = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    masses = np.cosh(steps) / np.cosh(np.pi / 2 * np.sinh(steps)) ** 2
    values = distribution.quantile(levels)
    centre = values[len(values) // 2]
    nodes, vectors = np.linalg.eigh(_jacobi_matrix(values - centre, masses, count))
    return centre + nodes, vectors[0] ** 2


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
