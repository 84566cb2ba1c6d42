"""Users' samples: checked, merged, and divided into those to train on and those to hold back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.l2opt.objective import Array
from fx_l2rom.parameters.distributions import probabilities
from fx_l2rom.parameters.space import Parameters, real_array

Index = NDArray[np.intp]

_FEWEST_TO_SPLIT = 8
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

    def split(self, fraction: float) -> tuple[Index, Index]:
        """Return which samples to train on and which to hold back; too few are not divided."""
        count, dimension = self.points.shape
        wanted = max(1, round(fraction * count)) if fraction and count >= _FEWEST_TO_SPLIT else 0
        # Without its corners a fit would be judged on extrapolation, which is not its job.
        extreme = (self.points == self.points.min(axis=0)) | (
            self.points == self.points.max(axis=0)
        )
        inner = np.flatnonzero(~extreme.all(axis=1))
        if len(inner) < wanted:
            inner = np.arange(count)
        if dimension > 1:
            inner = np.random.default_rng(0).permutation(inner)
        wanted = min(wanted, count - 1)
        held = np.sort(inner[((np.arange(wanted) + 0.5) * len(inner) / max(wanted, 1)).astype(int)])
        return np.setdiff1d(np.arange(count), held), held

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
    outputs: int | None = None,
) -> Samples:
    """Check the samples, drop those of weight 0, and average those at the same point."""
    require_parameters(parameters)
    batch, single = parameters.batch(points)
    count = len(batch)
    if count == 0:
        raise ValueError("a fit needs at least one sample")
    table = finite_array(values, "values")
    shape = table.shape
    if table.ndim < 2:
        table = table.reshape((1, -1) if single else (-1, 1))
    if table.shape != (count, outputs or table.shape[1]) or table.size == 0:
        raise ValueError(
            f"values must have shape ({count}, {outputs or 'outputs'}), a row for each point, "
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
