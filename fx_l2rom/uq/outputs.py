"""The distribution of a model's outputs: moments, quantiles and measures of risk."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.uq.quantities import Model, Quantities, warning_once
from fx_l2rom.uq.sampling import (
    DEFAULT_SAMPLES,
    REPLICATES,
    Estimate,
    deviation,
    replicate_points,
    rounded_samples,
    standard_error,
)

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class OutputSample:
    """A model's `values` (n, m) at `points` (n, d), as `propagate` drew them.

    Each statistic is an `Estimate` of shape (m,), with one entry for each of `names`.
    """

    names: tuple[str, ...]
    points: Array
    values: Array

    def mean(self) -> Estimate:
        """Return the mean."""
        return _mean(self.values)

    def std(self) -> Estimate:
        """Return the standard deviation."""
        # Taking off one value first leaves a constant output without any rounding noise.
        shifted = self.values - self.values[0]
        centred = shifted - shifted.mean(axis=0)
        std = deviation(centred)
        relative_variance = _mean((centred / np.where(std > 0, std, 1)) ** 2)
        return Estimate(std, std * relative_variance.error / 2)

    def quantile(self, level: float) -> Estimate:
        """Return the value that is not exceeded with probability `level`."""
        self._check_level(level)
        each = np.quantile(_replicates(self.values), level, axis=1, method="hazen")
        return Estimate(self._quantile(level), standard_error(each))

    def exceedance(self, threshold: ArrayLike) -> Estimate:
        """Return the probability of a value above `threshold`, a number or one for each name.

        The error is at least 1 / n: an event that no sample shows may still be that likely.
        """
        thresholds = np.asarray(threshold, dtype=np.float64)
        if thresholds.shape not in ((), (len(self.names),)) or np.isnan(thresholds).any():
            raise ValueError(
                f"threshold must be a number, or one for each of {self.names}, not {thresholds}"
            )
        share = _mean((self.values > thresholds).astype(np.float64))
        return Estimate(share.value, np.maximum(share.error, 1 / len(self.values)))

    def cvar(self, level: float) -> Estimate:
        """Return the conditional value at risk: the mean of the largest 1 − `level` of values."""
        self._check_level(level)
        # Rockafellar and Uryasev's form is stationary in the quantile, whose error so drops out.
        quantile = self._quantile(level)
        excess = _mean(np.maximum(self.values - quantile, 0) / (1 - level))
        return Estimate(quantile + excess.value, excess.error)

    def _quantile(self, level: float) -> Array:
        return np.quantile(self.values, level, axis=0, method="hazen")

    def _check_level(self, level: float) -> None:
        if not 0 < level < 1:
            raise ValueError(f"a level must lie strictly between 0 and 1, not {level}")
        needed = np.ceil(REPLICATES / min(level, 1 - level))
        if len(self.values) < needed:
            warnings.warn(
                f"{len(self.values)} samples are too few for level {level}, so the stated error "
                f"is not reliable; take at least {needed:.0f}",
                stacklevel=3,
            )


def propagate(
    model: Model, *, samples: int = DEFAULT_SAMPLES, seed: int = 0, cost: bool | None = None
) -> OutputSample:
    """Evaluate a model on a seeded sample of its parameters, for statistics to be taken from.

    Parameters
    ----------
    model
        Anything with `parameters`, `names` and `output`. Under MPI, all ranks get the same result.
    samples
        The number of points, at least 16; it is rounded up to a power of 2.
    seed
        Chooses the scramblings of the Sobol points.
    cost
        Whether to add the optimal cost after the outputs, as "cost". By default it is added for
        projected models; a full model needs one more solve a point for it.
    """
    quantities = Quantities.of(model, cost)
    count = rounded_samples(samples, len(model.parameters) + len(quantities.names))
    points = replicate_points(model.parameters, count, seed)
    with warning_once():
        return OutputSample(quantities.names, points, quantities(points))


def _replicates(values: Array) -> Array:
    return values.reshape(REPLICATES, len(values) // REPLICATES, values.shape[1])


def _mean(values: Array) -> Estimate:
    # NumPy sums pairwise only along the last axis, and the error may be as small as rounding.
    means = np.ascontiguousarray(_replicates(values).swapaxes(1, 2)).mean(axis=2)
    return Estimate(means.mean(axis=0), standard_error(means))
