"""Points that reach every part of the parameters' domain, however improbable."""

from __future__ import annotations

import numpy as np

from fx_l2rom.parameters.space import Array, Parameters


def covering_points(parameters: Parameters, inner: int, corners: int, seed: int = 0) -> Array:
    """Return corners of the domain in opposite pairs, and Sobol points.

    A positive parameter often acts through its logarithm, so every other point is placed by it.
    """
    if not len(parameters):
        return parameters.centre[None]
    low, high = parameters.bounds.T
    is_high = parameters.sobol(corners // 2, seed=seed + 1000) > parameters.centre
    ends = np.unique(np.where(np.vstack([is_high, ~is_high]), high, low), axis=0)
    points, k = parameters.sobol(inner, seed=seed), low > 0
    points[::2, k] = low[k] * (high[k] / low[k]) ** ((points[::2] - low) / (high - low))[:, k]
    return np.vstack([ends, points])
