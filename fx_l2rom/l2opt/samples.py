"""Users' samples: checked, merged, and divided into those to train on and those to hold back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.l2opt.objective import Array
from fx_l2rom.parameters.distributions import probabilities
from fx_l2rom.parameters.named import by_name, is_table
from fx_l2rom.parameters.space import Parameters, real_array

Index = NDArray[np.intp]

_FEWEST_TO_HOLD_BACK, _MOST_FOLDS = 3, 7
_ROUNDING = 1e-10
_PLAIN = 0.1  # a difference in probability that shows in any statistic
_KOLMOGOROV = 1.8  # times 1 / √n: by chance, three samples in a thousand lie further off
# By chance, n random points leave an end so many times their widest gap once in (n + 3 choose 4).
_END_GAPS = 4
_LARGEST_END = 1 / 3  # of the probability, however few the samples are


@dataclass(frozen=True)
class Samples:
    """Distinct points (k, d) in sorted order, values (k, m), and positive weights of sum 1."""

    points: Array
    values: Array
    weights: Array

    def size(self, values: Array) -> Array:
        """Return the weighted root mean square of each column, free of overflow."""
        largest = np.abs(values).max(axis=0)
        return largest * np.sqrt(self.weights @ (values / np.where(largest, largest, 1.0)) ** 2)

    def subset(self, index: Index) -> Samples:
        """Keep some samples, with weights that sum to 1 again."""
        weights = self.weights[index]
        return Samples(self.points[index], self.values[index], weights / weights.sum())

    def folds(self, fraction: float) -> list[Index]:
        """Return sets of samples to hold back in turn, each about this `fraction` of them."""
        count, dimension = self.points.shape
        if not fraction or count < _FEWEST_TO_HOLD_BACK:
            return []
        wanted = min(max(1, round(fraction * count)), count - 1)
        # Without its corners a fit would be judged on extrapolation, which is not its job.
        extreme = (self.points == self.points.min(axis=0)) | (
            self.points == self.points.max(axis=0)
        )
        inner = np.flatnonzero(~extreme.all(axis=1))
        if len(inner) < wanted:
            inner = np.arange(count)
        if dimension > 1:
            inner = np.random.default_rng(0).permutation(inner)
        turns = min(max(round(len(inner) / wanted), 1), _MOST_FOLDS)
        places = np.arange(wanted) + (0.5 + np.arange(turns)[:, None] / turns) % 1
        return list(np.sort(inner[(places * len(inner) / wanted).astype(int)], axis=1))

    def between(self, count: int) -> Array:
        """Return points whose entries are those of various samples, or lie between two of them."""
        random, shape = np.random.default_rng(0), (count, self.points.shape[1])
        first, second = (
            np.take_along_axis(self.points, random.integers(len(self.points), size=shape), 0)
            for _ in range(2)
        )
        return first + random.uniform(-1, 1, shape).clip(0) * (second - first)

    def spread(self) -> Array:
        """Return each output's standard deviation, or for a constant one its rounding."""
        return np.maximum(
            self.size(self.values - self.weights @ self.values), _ROUNDING * self.size(self.values)
        )

    def strangers(self, parameters: Parameters) -> tuple[str, ...]:
        """Name the parameters whose samples plainly do not follow their distribution.

        This is Kolmogorov's test on the distinct values, so that a grid passes. Parameters that
        should be independent must not be correlated either.
        """
        names, laws = np.array(parameters.names), parameters.distributions.values()
        levels = np.array(list(map(probabilities, laws, self.points.T)))
        is_strange = np.zeros(len(names), dtype=bool)
        for column, own in enumerate(levels):
            distinct, group = np.unique(own, return_inverse=True)
            masses = np.bincount(group, self.weights)
            distance = np.abs(np.cumsum(masses) - masses / 2 - distinct).max()
            is_strange[column] = distance > max(_PLAIN, _KOLMOGOROV * np.linalg.norm(masses))
        if parameters.covariance is None:
            centred = levels - (levels @ self.weights)[:, None]
            covariance = centred * self.weights @ centred.T
            sizes = np.outer(*[np.sqrt(covariance.diagonal()) + _ROUNDING] * 2)
            chance = max(3 * _PLAIN, 2 * _KOLMOGOROV * np.linalg.norm(self.weights))
            is_strange |= (
                np.abs(covariance - np.diag(covariance.diagonal())) > chance * sizes
            ).any(axis=0)
        return tuple(names[is_strange].tolist())

    def covered_box(self, parameters: Parameters) -> Array:
        """Return the points' box (d, 2), stretched to the bounds across gaps like their own.

        Gaps are measured in probability, as samples are meant to be sparse where it is low.
        """
        box, bounds = np.column_stack([self.points.min(0), self.points.max(0)]), parameters.bounds
        ends = np.empty(box.shape, dtype=bool)
        for column, distribution in enumerate(parameters.distributions.values()):
            levels = probabilities(distribution, np.sort(self.points[:, column]))
            allowed = min(_END_GAPS * np.diff(levels).max(initial=0.0), _LARGEST_END)
            ends[column] = np.array([levels[0], 1 - levels[-1]]) <= allowed
        short = (box - bounds) * [1, -1]
        is_fixed = (np.diff(box) == 0) & (np.diff(bounds) <= 3 * constant_slack(box))
        return np.where((short > 0) & (ends | is_fixed), bounds, box)


def constant_slack(values: Array) -> Array:
    """Return the half-width of the distribution that stands for an input that never varies."""
    return 1e-9 * np.where(values, np.abs(values), 1.0)


def require_parameters(parameters: Parameters) -> None:
    """Refuse to fit what depends on nothing."""
    if not len(parameters):
        raise ValueError("there are no parameters, so there is no dependence on them to fit")


def check_samples(
    parameters: Parameters,
    points: ArrayLike,
    values: ArrayLike,
    weights: ArrayLike | None = None,
    outputs: Sequence[str] | None = None,
) -> Samples:
    """Check the samples, drop those of weight 0, and average those at the same point."""
    require_parameters(parameters)
    batch, single = parameters.batch(points)
    count = len(batch)
    if count == 0:
        raise ValueError("a fit needs at least one sample")
    table = finite_array(
        by_name(values, outputs, "values") if outputs and is_table(values) else values, "values"
    )
    width = len(outputs or ())
    shape = table.shape
    if table.ndim < 2:
        table = table.reshape((1, -1) if single else (-1, 1))
    if table.shape != (count, width or table.shape[1]) or table.size == 0:
        raise ValueError(
            f"values must have shape ({count}, {width or 'outputs'}), a row for each point, "
            f"not {shape}"
        )
    masses = np.ones(count) if weights is None else np.atleast_1d(finite_array(weights, "weights"))
    if masses.shape != (count,):
        raise ValueError(f"weights must have shape ({count},), one a point, not {masses.shape}")
    if masses.min() < 0 or masses.max() == 0:
        raise ValueError(
            f"weights must not be negative or all zero, but run from {masses.min():g} "
            f"to {masses.max():g}"
        )

    # Merging keeps a copy of a training point from posing as an unseen one.
    masses = masses / masses.max()
    used = masses > 0
    distinct, group = np.unique(batch[used] + 0.0, axis=0, return_inverse=True)
    group = group.ravel()
    totals = np.bincount(group, masses[used])
    means = np.zeros((len(distinct), table.shape[1]))
    np.add.at(means, group, (masses[used] / totals[group])[:, None] * table[used])
    return Samples(distinct, means, totals / totals.sum())


def finite_array(given: ArrayLike, name: str) -> Array:
    """Return `given` as finite floats, or say what is wrong with it."""
    array = real_array(given, name, kinds="fiub")
    if not np.isfinite(array).all():
        rows = np.atleast_1d(array)
        place = tuple(np.argwhere(~np.isfinite(rows))[0])
        raise ValueError(f"{name} must be finite, but row {place[0]} holds {rows[place]}")
    return array
