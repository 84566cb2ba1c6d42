"""Batched solves with A(μ), equilibrated so that pivoting does not depend on the units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.stacked import solve_stacked

Array = NDArray[np.float64]

# One scaling serves all points whose θ agree to within this many binary orders of magnitude.
_OCTAVES = 32
_CACHED_SCALINGS = 256
_SINGULAR_GROWTH = 1e15


def equilibrate(magnitudes: Array) -> tuple[Array, Array]:
    """Return powers of 2 for rows and columns that make a matrix about doubly stochastic.

    This is Sinkhorn's iteration. Its limit does not depend on the scaling that the matrix came
    with, unlike scaling by the largest entries, which can leave a saddle system's blocks apart.
    """
    rows = columns = np.ones(len(magnitudes))
    if not (magnitudes.any(axis=0).all() and magnitudes.any(axis=1).all()):
        return rows, columns
    with np.errstate(all="ignore"):
        for _ in range(1000):
            rows = 1 / (magnitudes @ columns)
            sums = (rows @ magnitudes) * columns
            columns = columns / sums
            if not np.abs(sums - 1).sum() > 0.5:
                break
    return np.ldexp(1.0, np.frexp(rows)[1]), np.ldexp(1.0, np.frexp(columns)[1])


class Solver:
    """Solves A(μ) X = B for batches of μ. Each point's scaling depends on that point alone."""

    def __init__(self, matrix: Affine) -> None:
        self._matrix = matrix
        self._scalings: dict[bytes, tuple[Array, Array]] = {}

    def __call__(self, points: Array, right: Array) -> Array:
        """Return X (k, n, r) for `points` (k, d) and right-hand sides (k, n, r)."""
        if right.size == 0:
            return np.zeros(right.shape)
        coefficients = self._matrix.coefficients(points)
        magnitudes = np.abs(coefficients)
        lowest, highest = _levels(magnitudes.min(axis=0)), _levels(magnitudes.max(axis=0))
        if np.array_equal(lowest, highest):
            return self._solve(points, coefficients, right, *self._scaling(lowest))
        solution = np.empty(right.shape)
        for members, shared in _groups(_levels(magnitudes)):
            solution[members] = self._solve(
                points[members], coefficients[members], right[members], *self._scaling(shared)
            )
        return solution

    def _scaling(self, levels: NDArray[Any]) -> tuple[Array, Array]:
        key = levels.tobytes()
        scaling = self._scalings.get(key)
        if scaling is None:
            if len(self._scalings) >= _CACHED_SCALINGS:
                self._scalings.clear()
            sizes = np.ldexp(1.0, _OCTAVES * levels)
            scaling = equilibrate(np.tensordot(sizes, np.abs(self._matrix.terms), 1))
            self._scalings[key] = scaling
        return scaling

    def _solve(
        self, points: Array, coefficients: Array, right: Array, rows: Array, columns: Array
    ) -> Array:
        with np.errstate(all="ignore"):
            # Scaling the columns would not change any pivot.
            scaled = right * rows[:, None]
            solution = solve_stacked(self._matrix.terms * rows[:, None], coefficients, scaled)
            # Rounding seldom leaves a pivot at exactly zero, but the solution then blows up.
            size = _weighted_sums(solution, 1 / columns) / _SINGULAR_GROWTH
            sound = size <= _weighted_sums(scaled, np.ones(len(rows)))
        if not sound.all():
            point = points[np.argmin(sound)].tolist()
            raise RuntimeError(f"the reduced matrix A(μ) is singular or overflows at μ = {point}")
        return solution


def _weighted_sums(values: Array, weights: Array) -> Array:
    """Return Σ weights[i] |values[:, i, j]| over i and j."""
    return np.abs(values).reshape(len(values), -1) @ np.repeat(weights, values.shape[2])


def _levels(magnitudes: Array) -> NDArray[Any]:
    """Return the orders of magnitude. Zero has the lowest, so that the map is monotone."""
    exponents = np.frexp(np.maximum(magnitudes, np.finfo(float).tiny))[1]
    return (exponents + _OCTAVES // 2) // _OCTAVES


def _groups(levels: NDArray[Any]) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    """Yield the indices of equal rows, with that row."""
    left = np.arange(len(levels))
    while len(left):
        first = levels[left[0]]
        same = (levels[left] == first).all(axis=1)
        yield left[same], first
        left = left[~same]
