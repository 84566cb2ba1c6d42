"""Points that reach every part of the parameters' domain, however improbable."""

from __future__ import annotations

import numpy as np

from fx_l2rom.parameters.space import Array, Parameters

MANY_PARAMETERS = 8
"""Beyond so many, a domain has too many corners to visit, and errors are judged by their mean."""


def covering_points(parameters: Parameters, inner: int, corners: int, seed: int = 0) -> Array:
    """Return corners of the domain in opposite pairs, and Sobol points.

    A positive parameter often acts through its logarithm, so every other point is placed by it.
    Unbounded parameters have no corners, and go to the rim of their region instead.
    """
    if not len(parameters):
        return parameters.centre[None]
    low, high = parameters.bounds.T
    is_high = parameters.sobol(corners // 2, seed=seed + 1000) > parameters.centre
    ends = np.unique(np.where(np.vstack([is_high, ~is_high]), high, low), axis=0)
    points, k = parameters.sobol(inner, seed=seed), low > 0
    if (ball := parameters._ball) is not None:
        k[ball.columns] = False
        ends = rim(parameters, np.resize(ends, (2 * (corners // 2), len(low))), seed)
        rays = ball.scores(points[::2])
        shares = np.random.default_rng(seed).random((len(rays), 1))
        reach = ball.radius / np.linalg.norm(rays, axis=1, keepdims=True)
        points[::2] = ball.placed(points[::2], rays * (1 + shares * (reach - 1)))
        points = np.clip(points, low, high)
    points[::2, k] = low[k] * (high[k] / low[k]) ** ((points[::2] - low) / (high - low))[:, k]
    return np.vstack([ends, points])


def rim(parameters: Parameters, points: Array, seed: int) -> Array:
    """Move the unbounded parameters of `points` to their region's edge, in opposite directions."""
    if (ball := parameters._ball) is None:
        return points
    rays = np.random.default_rng(seed).standard_normal((-(-len(points) // 2), len(ball.columns)))
    rays = np.vstack([rays, -rays])[: len(points)]
    points = ball.placed(points, ball.radius * rays / np.linalg.norm(rays, axis=1, keepdims=True))
    return np.unique(np.clip(points, *parameters.bounds.T), axis=0)


def far_apart(points: Array, scores: Array, count: int) -> list[int]:
    """Choose the point of the highest score, and then high ones far from those already chosen.

    Distances count a positive parameter's logarithm as much as its value. Rounding keeps ties as
    ties, so that every partition of a mesh leads to the same choice.
    """
    is_positive = (points > 0).all(axis=0)
    places = np.hstack([points, np.log(points[:, is_positive])])
    widths = np.ptp(places, axis=0)
    places, scores = places / np.where(widths > 0, widths, 1), scores / (scores.max() or 1.0)
    chosen: list[int] = []
    distances = np.full(len(points), np.inf)
    while len(chosen) < count and distances.any():
        merits = (scores.round(4) + 1e-4) * (distances if chosen else 1.0)
        chosen.append(int((merits / merits.max()).round(6).argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return chosen
